"""Holds many generated specs against the reference, and prints each kind of failure."""

import argparse
import collections
import functools
import multiprocessing
import os
import tempfile
import time
import traceback
from dataclasses import dataclass

from tests.generated import generator
from tests.generated.compare import Outcome, Verdict, judge
from tests.generated.shrink import shrink

# A process keeps all that it has compiled, so it is replaced after this many structures.
_STRUCTURES_PER_PROCESS = 10


@dataclass
class Trial:
    """The verdict on one case, and the three numbers from which that is drawn."""

    seed: int
    structure: int
    numbers: int
    verdict: Verdict

    @property
    def flags(self):
        return f"--seed {self.seed} --only {self.structure}:{self.numbers}"


def try_structure(seed, work):
    """Return the trials of one structure with some sets of numbers, and the CPU time taken."""
    structure, sets_of_numbers = work
    trials, start = [], time.process_time()
    for numbers in sets_of_numbers:
        try:
            verdict = judge(generator.draw(seed, structure, numbers))
        except Exception:
            verdict = Verdict(Outcome.FAILED, "a fault of these tests", traceback.format_exc())
        trials.append(Trial(seed, structure, numbers, verdict))
    return trials, time.process_time() - start


def describe(attempts, trial):
    """Return a failure as text: how to repeat it, what is wrong, and a small spec that shows it."""
    case, verdict = generator.draw(trial.seed, trial.structure, trial.numbers), trial.verdict
    if verdict.kind != "a fault of these tests":
        case, verdict = shrink(case, verdict, attempts)
    place = f"In the run {verdict.place}: " if verdict.place else ""
    return f"python -m tests.generated {trial.flags}\n\n{place}{verdict.detail}\n\n{case}"


def main(arguments=None):
    options = _parser().parse_args(arguments)
    trials, seconds = [], 0.0
    with tempfile.TemporaryDirectory(prefix="epijax-cache-") as cache:
        os.environ.setdefault("EPIJAX_CACHE", cache)
        context = multiprocessing.get_context("spawn")
        with context.Pool(options.workers, maxtasksperchild=_STRUCTURES_PER_PROCESS) as pool:
            task = functools.partial(try_structure, options.seed)
            for done, taken in pool.imap_unordered(task, _work(options)):
                trials, seconds = trials + done, seconds + taken
                print(f"{_counts(trials)}; {seconds:.0f} s of CPU", flush=True)
                for kind, group in _by_kind(done, Outcome.FAILED).items():
                    print(f"    {len(group)} x {kind} ({group[0].flags})", flush=True)
            failures = _by_kind(trials, Outcome.FAILED)
            firsts = [group[0] for group in failures.values()]
            examples = pool.imap(functools.partial(describe, options.shrink), firsts)
            for (kind, group), example in zip(failures.items(), examples, strict=True):
                structures = sorted({trial.structure for trial in group})
                print(f"\n## {kind}: {len(group)} specs, of the structures {structures}\n")
                print(example, flush=True)
            pool.close()
            pool.join()
    print(f"\n{_counts(trials)}")
    for outcome in (Outcome.REFUSED, Outcome.SKIPPED, Outcome.FAILED):
        for kind, group in _by_kind(trials, outcome).items():
            print(f"{len(group):7} {outcome}: {kind} ({group[0].flags})")
    return 1 if failures else 0


def _parser():
    parser = argparse.ArgumentParser(prog="python -m tests.generated", description=__doc__)
    parser.add_argument("--specs", type=int, default=500, help="how many specs in all")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--workers", type=int, default=os.cpu_count(), help="how many processes")
    parser.add_argument("--each", type=int, default=50, help="how many specs share a structure")
    parser.add_argument("--shrink", type=int, default=12, help="attempts for each kind of failure")
    parser.add_argument("--only", nargs="+", metavar="STRUCTURE:NUMBERS", help="just these specs")
    return parser


def _work(options):
    """Return each structure with the sets of numbers to try it with."""
    if options.only:
        pairs = [map(int, pair.split(":")) for pair in options.only]
        return [(structure, [numbers]) for structure, numbers in pairs]
    starts = range(0, options.specs, options.each)
    return [(k, range(min(options.each, options.specs - start))) for k, start in enumerate(starts)]


def _counts(trials):
    counts = collections.Counter(trial.verdict.outcome for trial in trials)
    structures = len({trial.structure for trial in trials})
    outcomes = ", ".join(f"{counts[outcome]} {outcome}" for outcome in Outcome)
    return f"{len(trials)} specs of {structures} structures: {outcomes}"


def _by_kind(trials, outcome):
    groups = collections.defaultdict(list)
    for trial in trials:
        if trial.verdict.outcome is outcome:
            groups[trial.verdict.kind].append(trial)
    return groups
