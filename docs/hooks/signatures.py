"""A Griffe extension that gives each Equinox module the signature that it has when imported.

Reading the source alone does not show that a module is a dataclass.
"""

import inspect

import equinox as eqx
import griffe


class ModuleSignatures(griffe.Extension):
    def on_class_members(self, *, cls: griffe.Class, **_: object) -> None:
        if cls.name.startswith(("_", "Abstract")) or "__init__" in cls.members:
            return
        real = griffe.dynamic_import(cls.path)
        if not issubclass(real, eqx.Module):
            return
        parameters = [griffe.Parameter("self")]
        for name, given in inspect.signature(real).parameters.items():
            field = cls.members.get(name)
            parameters.append(
                griffe.Parameter(
                    name,
                    annotation=getattr(field, "annotation", None),
                    kind=griffe.ParameterKind.positional_or_keyword,
                    default=None if given.default is given.empty else repr(given.default),
                )
            )
        cls.set_member(
            "__init__", griffe.Function("__init__", parameters=griffe.Parameters(*parameters))
        )
