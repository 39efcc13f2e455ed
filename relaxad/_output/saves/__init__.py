"""The kinds of saving, with their tangents and adjoints.

| files | job |
|---|---|
| `buffered`, `save_fn` | the buffer, and what is kept of a state |
| `step_ends`, `each_step` | saves that are the results of steps, or of side steps |
| `interpolated`, `error_test`, `within_step` | saves within adaptive steps |
"""
