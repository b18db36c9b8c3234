"""The plans and choices that a method has saved. The first one under a name stands, for as long as it can be read."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from omc_mpi.checkpoint import archive, records
from omc_mpi.checkpoint.folder import Checkpoint
from omc_mpi.checkpoint.sharing import SharingRecords
from omc_mpi.inference.stages import Method


@dataclass(frozen=True)
class SavedPlan:
    revision: int
    plan: Any
    digest: str = ""
    """By which a stage's parts name the plan that they were made under."""
    epsilon: float | None = None


@dataclass
class Plans:
    checkpoint: Checkpoint
    method: type[Method]
    on_setting_aside: Callable[[str], None]
    _in_use: set[str] = field(default_factory=set)

    def first(self, name: str, plan: Any, epsilon: float | None = None) -> SavedPlan:
        """The saved plan of this name, as the type of `plan`; or else `plan`, which is then saved."""
        saved_plans = SharingRecords(self.checkpoint)
        content = saved_plans.load(name)
        if content is not None:
            try:
                saved = self._read(name, type(plan), content)
            except records.Mismatch:
                # Later stages build on this one, so they go with it.
                self.on_setting_aside(name)
                self.checkpoint.set_aside(lambda other: other not in self._in_use, cause=name)
            else:
                self._in_use.add(name.rpartition(".")[0])
                return saved
        content = {"revision": self.method.revision, "plan": records.encode(plan), "epsilon": epsilon}
        content["digest"] = archive.digest(content)
        saved_plans.save(name, content)
        self._in_use.add(name.rpartition(".")[0])
        return self._read(name, type(plan), archive.as_saved(content))

    def _read(self, name: str, kind: type, content: archive.Content) -> SavedPlan:
        saved = SavedPlan(**content)
        return SavedPlan(saved.revision, records.decode(kind, saved.plan), saved.digest, saved.epsilon)


def saved_name(stage: str, epsilon: float | None) -> str:
    """Saved work is only ever read at the ε that it was done for. A round at another ε is another stage."""
    tag = "" if epsilon is None else f"-{float(epsilon)!r}"
    return stage.removesuffix(tag) + tag
