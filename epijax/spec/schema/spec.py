"""The whole spec, and the files that it refers to.

A *spec* is the user's TOML file or dict. It describes a model and a *job* to do with it: a sweep,
an optimal control or a fit. A *frozen* spec is one JSON file that holds a spec and the contents of
all its files, so that a cluster's tasks all see the same inputs even if the originals are edited.

`Spec` is public, so its internal helpers are functions of this module, and not methods.
"""

import base64
import datetime
import json
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, PrivateAttr, ValidationError, model_validator

from epijax.errors import InputError, about
from epijax.model.model import Model
from epijax.spec.schema import toml
from epijax.spec.schema.base import (
    DOTTED,
    NumberOrExpression,
    Table,
    first_fault,
    show_value,
    validate_table,
)
from epijax.spec.schema.common import (
    MAX_FUZZY,
    FuzzyTriangle,
    GridAxis,
    ModelTable,
    OutputTable,
    SampleTable,
    SolverTable,
    TimeAxisTable,
)
from epijax.spec.schema.control import MAX_CONTROLS, ControlTable, ObjectiveTable
from epijax.spec.schema.dates import with_dates_as_days
from epijax.spec.schema.fit import MAX_FREE_KEYS, DataTable, FitTable, FreeEntry, ObserveEntry
from epijax.spec.schema.interventions import (
    MAX_EVENTS,
    MAX_SCENARIOS,
    EventTable,
    ScenarioTable,
    ScheduleTable,
)
from epijax.spec.schema.strata import ParameterEntry, StratumLabels, ValueEntry
from epijax.text import decode_text, read_bytes

# The limits that docs/spec.md lists.
MAX_SPEC_BYTES = 20 * 10**6
MAX_FILE_BYTES = 500 * 10**6  # For each file that a spec names.
MAX_DEFINITIONS = 5_000
FROZEN_SUFFIX = ".frozen.json"
"""The end of the name of a file that `freeze_spec` wrote."""

JobKind = Literal["sweep", "control", "fit"]
"""The kind of job that a spec describes, which is also the command that runs it."""

_REQUIRED_TABLES = {"control": ("control", "objective"), "fit": ("data", "observe", "free")}


def _as_model(value: Any) -> Any:
    """Return the `model` entry: a name or a file as text, a table of flows, or a `Model`."""
    if isinstance(value, str | ModelTable):
        return value
    if isinstance(value, Mapping):
        return validate_table(ModelTable, value)
    if not isinstance(value, Model):
        raise InputError(
            f'expected a name, "file.py:model" or a [model] table, not {show_value(value)}'
        )
    return value


class Spec(Table):
    """A validated spec. The keyword arguments are the tables of a spec file, as dicts.

    `model` may also be a `Model`. Paths are relative to the current folder, or with `Spec.load` to
    the file. docs/spec.md describes every table.

    Example:
        >>> Spec(model="seiqr", grid={"beta": [0.1, 0.2]}, time={"stop": 50}).time.points
        101
    """

    model: Annotated[Any, BeforeValidator(_as_model)]
    strata: dict[str, StratumLabels] = {}
    parameters: dict[str, ParameterEntry] = {}
    initial: dict[str, ValueEntry] = {}
    constants: dict[str, ParameterEntry] = {}
    define: Annotated[dict[str, NumberOrExpression], Field(max_length=MAX_DEFINITIONS)] = {}
    grid: Annotated[dict[str, GridAxis], DOTTED] = {}
    sample: SampleTable | None = None
    fuzzy: Annotated[dict[str, FuzzyTriangle], DOTTED, Field(max_length=MAX_FUZZY)] = {}
    schedule: dict[str, ScheduleTable] = {}
    event: Annotated[dict[str, EventTable], Field(max_length=MAX_EVENTS)] = {}
    scenarios: Annotated[dict[str, ScenarioTable], Field(max_length=MAX_SCENARIOS)] = {}
    time: TimeAxisTable | None = None
    solver: SolverTable = SolverTable()
    output: OutputTable | None = None
    control: Annotated[dict[str, ControlTable], DOTTED, Field(max_length=MAX_CONTROLS)] = {}
    objective: ObjectiveTable | None = None
    data: DataTable | None = None
    observe: dict[str, ObserveEntry] = {}
    free: Annotated[dict[str, FreeEntry], DOTTED, Field(max_length=MAX_FREE_KEYS)] = {}
    prior: Annotated[dict[str, str], DOTTED] = {}
    fit: FitTable | None = None

    # Set by `load`: the file's name, its folder, and the files that came with a frozen spec.
    _label: str = PrivateAttr("spec")
    _folder: Path = PrivateAttr(default_factory=Path.cwd)
    _frozen: dict[str, bytes] = PrivateAttr(default_factory=dict)

    def __init__(self, /, **tables: Any) -> None:
        """Validate the tables, after turning their dates into days since the origin."""
        try:
            super().__init__(**with_dates_as_days(tables))
        except ValidationError as error:
            raise first_fault(error) from None

    @model_validator(mode="after")
    def _check_job(self) -> Self:
        """Refuse a spec that lacks a table which its job needs, or has one for another job."""
        job_kind = job_kind_of(self)
        for name in _REQUIRED_TABLES.get(job_kind, ()):
            if not getattr(self, name):
                raise InputError(
                    f"{name}: a spec for {job_kind} needs this table, and it is missing or empty"
                )
        tables_of_fits = (*_REQUIRED_TABLES["fit"], "prior", "fit")
        if job_kind == "control" and any(getattr(self, name) for name in tables_of_fits):
            raise InputError("a spec is for control or for a fit; this one has tables of both")
        if job_kind != "sweep" and self.fuzzy:
            raise InputError(
                f"fuzzy: this is for sweeps; for {job_kind}, use a [grid] or a [sample]"
            )
        if job_kind != "sweep" and self.solver.dtype != "float64":
            raise InputError(f"solver.dtype: {job_kind} needs float64")
        return self

    @property
    def origin(self) -> datetime.date | None:
        """The date of t = 0, if the spec gives one."""
        origins = [table.origin for table in (self.time, self.data) if table]
        return next((origin for origin in origins if isinstance(origin, datetime.date)), None)

    @classmethod
    def load(cls, path: str | os.PathLike[str], overrides: Sequence[str] = ()) -> Self:
        """Read a spec file. Each override is like `"parameters.beta=0.4"`."""
        path = Path(path)
        content = read_bytes(path, 2 * MAX_FILE_BYTES if _is_frozen(path) else MAX_SPEC_BYTES)
        with about(str(path)):
            if _is_frozen(path):
                tables, folder, files = _read_frozen(content)
            else:
                tables, folder, files = (
                    toml.parse_toml(decode_text(content)),
                    path.absolute().parent,
                    {},
                )
            for assignment in overrides:
                toml.apply_override(tables, assignment)
            spec = cls(**tables)
        spec._label, spec._folder, spec._frozen = str(path), folder, files
        return spec


def as_spec(spec: Spec | Mapping[str, Any] | str | os.PathLike[str]) -> Spec:
    """Return the spec that is given as a `Spec`, as a dict of its tables, or as a file's path."""
    if isinstance(spec, Spec):
        return spec
    if isinstance(spec, Mapping):
        return Spec(**spec)
    if not isinstance(spec, str | os.PathLike):
        raise InputError(
            "expected a spec's path, a dict of its tables or a Spec (or for simulate and analyse, "
            f"an epijax.Model or the name of a built-in one), not {show_value(spec)}"
        )
    return Spec.load(spec)


def job_kind_of(spec: Spec) -> JobKind:
    """Return which job the spec describes, judging by the tables that it has."""
    if spec.control or spec.objective:
        return "control"
    return "fit" if spec.data or spec.observe or spec.free or spec.prior or spec.fit else "sweep"


def name_in_messages(spec: Spec) -> str:
    """Return what error messages call the spec: its file's path, or else "spec"."""
    return spec._label


def tables_of(spec: Spec) -> dict[str, Any]:
    """Return the spec as JSON data, without its model if that is a Python object."""
    tables = spec.model_dump(mode="json", by_alias=True, exclude_none=True, exclude={"model"})
    if isinstance(spec.model, ModelTable):
        return {"model": spec.model.model_dump(mode="json", exclude_none=True), **tables}
    return {"model": spec.model, **tables} if isinstance(spec.model, str) else tables


class SpecFiles:
    """Reads the files that a spec names, once each, and caches their contents.

    Attributes:
        folder: The folder to which the names are relative.
        contents: The bytes of each file that has been read, by its name in the spec.
        frozen: The names of the files whose contents came with a frozen spec.
        notes: Lines for the user on what was inferred or skipped in reading the files.
        warnings: Lines for the user on likely mistakes. Callers append to both lists.
    """

    def __init__(self, spec: Spec) -> None:
        self.folder = spec._folder
        self.contents = dict(spec._frozen)
        self.frozen = frozenset(spec._frozen)
        self.notes: list[str] = []
        self.warnings: list[str] = []

    def path(self, name: str) -> Path:
        """Return a file's path. A name that is not found as written is taken as a Windows path."""
        # os.path is used since Path raises for `~cases.csv`, and for a name that is too long.
        as_written, with_slashes = (
            self.folder / os.path.expanduser(text)  # noqa: PTH111
            for text in (name, name.replace("\\", "/"))
        )
        return as_written if os.path.exists(as_written) else with_slashes  # noqa: PTH110

    def read(self, name: str) -> bytes:
        """Return a file's bytes, from the disk only the first time."""
        if name not in self.contents:
            self.contents[name] = read_bytes(self.path(name), MAX_FILE_BYTES)
        return self.contents[name]


def freeze_spec(spec: Spec, files: SpecFiles) -> str:
    """Return the text of a frozen spec: JSON with the tables and all the files read so far."""
    contents = {name: base64.b64encode(data).decode() for name, data in files.contents.items()}
    frozen = {"tables": tables_of(spec), "folder": str(files.folder), "files": contents}
    return json.dumps(frozen, indent=1)


def _is_frozen(path: Path) -> bool:
    """Return whether the path names a frozen spec, and not a TOML file."""
    return path.name.endswith(FROZEN_SUFFIX)


def _read_frozen(content: bytes) -> tuple[dict[str, Any], Path, dict[str, bytes]]:
    """Return the tables, the folder and the files' contents that `freeze_spec` wrote."""
    try:
        frozen = json.loads(content)
        files = {name: base64.b64decode(data) for name, data in frozen["files"].items()}
        return frozen["tables"], Path(frozen["folder"]), files
    except (ValueError, KeyError, TypeError):
        raise InputError("this frozen spec is damaged; run epijax submit again") from None
