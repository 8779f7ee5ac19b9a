"""Reference problems with known answers, and three parametric workloads.

```python
case = jaxpen.problems.get("rosen_suzuki")
sol = jaxpen.solve(case.problem, case.x0, case.args)
```
"""

import difflib

from . import analytic, complex_paper, location, prasad, weldegiorgis, workloads
from .reference import Reference

__all__ = ["Reference", "get", "names"]

_ALL = {
    case.name: case
    for module in (workloads, prasad, complex_paper, weldegiorgis, location, analytic)
    for case in module.CASES
}


def names() -> list[str]:
    """The name of every built-in problem."""
    return list(_ALL)


def get(name: str) -> Reference:
    """The built-in problem of this name."""
    if name not in _ALL:
        close = difflib.get_close_matches(name, _ALL, 1)
        hint = f"Did you mean {close[0]!r}?" if close else f"The names are: {', '.join(_ALL)}."
        raise ValueError(f"There is no built-in problem {name!r}. {hint}")
    return _ALL[name]
