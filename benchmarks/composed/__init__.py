"""Random problems whose kind, solver, element, data, units, thresholds and way of writing are drawn together.

| File | Job |
|---|---|
| `model.py` | what a draw consists of: a one-dimensional equation, a question, and a way of writing them |
| `draw.py` | from a seed to a `Case` |
| `scheme.py`, `reference.py` | the samples, and their statistics with a check, in NumPy and SciPy alone |
| `posing.py` | the same problem, as a user writes it for mlsc-firedrake |
| `running.py`, `traits.py`, `__main__.py` | the worker process and its verdicts; a draw in words; the table |

A new goal, such as a maximum, needs an entry in `scheme.reading`, `reference.finish`, `posing.Posed.goal_form` and
`Draw.goals`. The readings of a whole profile or history, which a maximum needs, are those of "zone" and "exposure".
A new statistic, such as a quantile, needs an entry in `draw.STATISTICS`, `reference.statistic`, `Posed.solve`
and `traits.STATISTICS`.
"""
