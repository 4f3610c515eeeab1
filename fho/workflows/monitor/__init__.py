"""Estimation while a run goes on. `fho.Monitor` is in `api`, and `fho monitor` starts in `session`.

the run's files --watch--> readings --recorder--> rows --record--> states.csv
                                                   |
                                   outcome, health, status --> server (the page), links (the plant)
"""
