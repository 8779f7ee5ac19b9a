"""Import an optional dependency, or say how to install it."""

import importlib
from types import ModuleType

_EXTRAS = {
    "casadi": "casadi",
    "matplotlib": "plot",
    "openpyxl": "excel",
    "pandas": "tables",
    "pyarrow": "parquet",
    "pyomo": "pyomo",
    "torch": "torch",
    "xarray": "tables",
}


def require(module: str) -> ModuleType:
    package = module.partition(".")[0]
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {package}. Install it with `pip install {package}`, or from jaxpen's "
            f'checkout with `pip install ".[{_EXTRAS[package]}]"`.'
        ) from error
