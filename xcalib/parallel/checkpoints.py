"""The work folder of a write: saved steps, and a marker for each chunk that is done."""

import io
import uuid
import zipfile
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from dask.task_spec import DataNode, Task

from xcalib.data.locations import WORK_FOLDER, Location
from xcalib.parallel.fingerprints import digest
from xcalib.parallel.workflow import STEP_PREFIX, WORK_FOLDER_KEY, Record, Stored

Graph = dict[Any, Any]


@dataclass(frozen=True)
class SavedStep(Stored):
    file: Location

    def load(self) -> Record:
        content = self.file.read()
        if content is None:
            raise FileNotFoundError(f"{self.file} has gone. Is another run writing to the same store?")
        try:
            with np.load(io.BytesIO(content), allow_pickle=False) as arrays:
                return dict(arrays)
        except (zipfile.BadZipFile, EOFError, ValueError) as error:
            raise OSError(f"{self.file} is damaged ({error}). Delete that file and resume.") from error


def _packed(record: Record) -> bytes:
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:  # np.savez would take some names for its own arguments
        for name, array in record.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)
    return buffer.getvalue()


def _save(step: SavedStep, function: Callable[..., Record], *args: Any) -> SavedStep:
    if not step.file.is_file():  # it is there if a worker died just after saving it
        step.file.write(_packed(function(*args)))
    return step


class Work:
    """Each fingerprint has a folder of its own, so a straggler of another run cannot leave a step in it."""

    def __init__(self, store: Location, fingerprint: str) -> None:
        self._all = store / WORK_FOLDER
        self._mine = self._all / digest(fingerprint)
        self.steps = self._mine / "steps"
        self.done = self._mine / "done"
        self.laid_out = self.done / "skeleton"

    def open(self, keep: bool) -> None:
        for name in self._all.children():
            if not keep or name != self._mine.name:
                (self._all / name).remove()
        self.steps.make_folder()
        self.done.make_folder()

    def forget_chunks(self) -> None:
        self.laid_out.remove()
        self.done.remove()
        self.done.make_folder()

    def remove(self) -> None:
        self._all.remove()

    def rewrite(self, graph: Mapping[Any, Any]) -> tuple[Graph, list[Any]]:
        """A graph in which saved steps are handles and the others save themselves, and the others' keys."""
        saved, run = set(self.steps.children()), uuid.uuid4().hex
        handles = {key: SavedStep(self.steps / _file_name(key)) for key in graph if _is_step(key)}
        # A handle is not the record that its old key stands for, on a cluster that may know that key.
        renamed = {
            key: (f"{key[0]}-{run}", key[1]) for key, step in handles.items() if step.file.name not in saved
        }
        changes: Graph = {key: renamed.get(key) or DataNode(None, step) for key, step in handles.items()}
        changes[WORK_FOLDER_KEY] = DataNode(None, self.steps)
        result = {}
        for key, node in graph.items():
            if key in handles and key not in renamed:
                continue
            if used := {dep: changes[dep] for dep in getattr(node, "dependencies", ()) if dep in changes}:
                node = node.substitute(used)
            if key in renamed:
                result[renamed[key]] = Task(renamed[key], _save, handles[key], node.func, *node.args)
            else:
                result[key] = node
        return result, list(renamed.values())


def _is_step(key: Any) -> bool:
    return isinstance(key, tuple) and isinstance(key[0], str) and key[0].startswith(STEP_PREFIX)


def _file_name(key: tuple[str, int]) -> str:
    return f"{key[0].removeprefix(STEP_PREFIX)}-{key[1]}.npz"
