"""Old names that keep working. Configs, checkpoints and users' programs hold them."""

import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from operator import attrgetter
from types import ModuleType
from typing import Any, TypeVar

Class = TypeVar("Class", bound=type)

# Below `fisbe_train`: each old module, and the one that has its public names now.
MOVED_MODULES = {
    "checkpoints": "config.loading",
    "components": "geometry.components",
    "instances": "geometry.instances",
    "models.unet": "models.common.unet",
    "segmenter": "training.segmenter",
}
# For each public class, its attributes' old and new names.
RENAMED_ATTRIBUTES = {
    "Evaluation": {"tally": "counts"},
}


class MovedModules(MetaPathFinder, Loader):
    """Imports an old module's name as the new module itself, so that its classes are the same."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, _, old = name.partition(".")
        return ModuleSpec(name, self) if package == __package__ and old in MOVED_MODULES else None

    def exec_module(self, module: ModuleType) -> None:
        new = MOVED_MODULES[module.__name__.partition(".")[2]]
        sys.modules[module.__name__] = importlib.import_module(f"{__package__}.{new}")


def with_old_attributes(cls: Class) -> Class:
    """Give a class its entry of `RENAMED_ATTRIBUTES`."""
    for old, new in RENAMED_ATTRIBUTES[cls.__name__].items():
        setattr(cls, old, property(attrgetter(new)))
    return cls
