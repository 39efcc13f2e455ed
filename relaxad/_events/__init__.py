"""Events: noticing one, finding its time, acting on it, and the derivatives of all that.

| files | job |
|---|---|
| `event_list` | fires an event, records it, and says whether the solve ends |
| `listed` | the times of `Event.at`, which are jumps. Alone, they compile none of the next four |
| `search`, `bracket` | throws a step away for a trial |
| `root_finder`, `signs` | what is known of the conditions, and which events are due |
| `crossings`, `evaluation`, `conditions` | the conditions' values, rates and roundoff |
| `dips` | looks inside a fixed step for changes of sign |
| `derivatives` | the slide along the step, and the action's derivative |

- Dips. Adaptive steps stay below `√(|g| / |g''|)`, estimated from the last two. If the tangent of
  `g` at either end reaches zero within a step, and `g` does not, a shorter step takes its place.
  A fixed step gives way only to one that passes a change of sign.
- Failures. A step that fails is bisected, and a change of sign on the way starts the usual search.
  `f` may also end at the zero itself, so a sound step that halves `g` is kept.
- Ties. An event's time is uncertain by the roundoff of `g` over its rate, which includes half a
  unit in the last place of `y` for each step so far. Two events that are so close tie.
"""
