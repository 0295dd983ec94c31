"""`epijax import`: translating an SBML model into a spec, which is a TOML file."""

import os
import sys
from argparse import Namespace
from importlib.util import find_spec
from pathlib import Path

from epijax.cli.exit_codes import SUCCESS
from epijax.engine.store.disk import write_text
from epijax.errors import InputError


def run(arguments: Namespace) -> int:
    """Write the spec, replacing a file only if told to, and return the exit code."""
    if find_spec("libsbml") is None:
        raise InputError("reading SBML needs python-libsbml: pip install 'epijax[sbml]'")
    from epijax.sbml.translate import translate

    model = arguments.model
    out = arguments.out or Path(f"{model.stem}.toml")
    if out.exists() and not out.is_file():
        raise InputError(f"{out} is not a file; give --out the name of one")
    if out.exists() and model.exists() and out.samefile(model):
        raise InputError(f"{out} is the model itself; give --out another name")
    if os.path.lexists(out) and not arguments.overwrite:
        raise InputError(f"{out} already exists; add --overwrite to replace it")
    text = translate(model)
    try:
        write_text(Path(os.path.realpath(out)), text)
    except OSError as error:
        raise InputError(f"cannot write {out}: {error.strerror}") from None
    print(f"{out}: written. Set its [time], then: epijax sweep {out}", file=sys.stderr)
    return SUCCESS
