"""The ETC as a service: its folder, sockets, roster and status.

server          the process and its loop
etc_folder      opening the folder's files for a run, and closing them
config          `market.toml`
roster          `roster.json`
result_file     `result.json`
status          `status.json`
price_alarm     the alarm of a price at the cap
tariff_watch    reading the retailer's tariff again when its files change
"""
