"""One function for each command, named after it. Each returns the exit status.

run            `dadp run` and `demo`
check          `dadp check`
importing      `dadp import`
enrol          `dadp init`, `keygen`, `admit` and `revoke`
status         `dadp status`
trust          `dadp trust`
etc            `dadp etc`
agent          `dadp agent`
serve          `dadp serve`
mqtt           `dadp mqtt`
measure        `dadp measure`
backup         `dadp backup`
bills          `dadp bill` and `verify`
settle         `dadp settle`
audit          `dadp audit`
log            `dadp log`
study          `dadp compare` and `report`
bench          `dadp bench`
check_meters   `dadp check` on meter files
explaining     the keys of input files in words, for `dadp check`
first_contact  what `dadp check` knows of an agent's first contact with its ETC
options        arguments that several commands share
reading        the options that say how a table or a model is read
progress       a run's progress bar
terminal       printing for people
"""
