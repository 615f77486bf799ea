"""An agent's plan and measurements over MQTT, in a process that needs no keys.

broker     the broker's address, and what it takes to log in
link       a connection to it, which is made again whenever it is lost
bridge     what is published, and what becomes of a message
topics     the topics of one agent
discovery  its sensors, as Home Assistant is told of them
"""
