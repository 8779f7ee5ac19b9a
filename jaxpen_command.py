"""The entry of the `jaxpen` command.

It is outside the package so that `-v` is answered before JAX is imported: Pyomo waits only five
seconds for that.
"""

import sys
from importlib.metadata import version


def main() -> int:
    if sys.argv[1:] in (["-v"], ["--version"]):
        print(f"jaxpen {version('jaxpen')}")
        return 0
    from jaxpen import cli

    return cli.main()
