"""Switches: holding `f` on one side of each within a step, and ending a step where one is crossed.

| files | job |
|---|---|
| `found` | changes the modes after a step, and lets go of them if it must |
| `timetable` | the next time at which a timed switch changes. A step lands there as on a jump |
| `watching` | what the search for events has found out about the other switches |
| `stepped_over` | fails a derivative that would move a switch which was let go |
| `between` | the modes of a step that dense output knows only by its ends |

A *watched* switch is to `_events/` one more eager event, which is not recorded. That package finds
its time, orders ties, and gives its derivatives.

Where the solution slides along a switch, a held `f` fails, or there is no room for more steps, a
member *releases* its watched switches, and then its timed ones. Its later steps go over them.
"""
