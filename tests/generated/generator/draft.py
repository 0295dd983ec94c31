"""A spec in the making, and the chance from which it is drawn."""

import datetime
import math
import random

from tests.generated.case import Case
from tests.generated.unread import without_unread


class Chance(random.Random):
    """A source of the kinds of choices that the generator makes."""

    def maybe(self, probability):
        return self.random() < probability

    def pick(self, *options):
        return self.choice(options)

    def weighted(self, weights):
        """Return a key of `weights`, with a probability in proportion to its value."""
        return self.choices(list(weights), list(weights.values()))[0]

    def between(self, low, high):
        """Return a number of three digits, which keeps a printed spec readable."""
        return float(f"{self.uniform(low, high):.3g}")

    def magnitude(self, low, high):
        """Return the same, drawn on a log scale."""
        return float(f"{math.exp(self.uniform(math.log(low), math.log(high))):.3g}")


class Draft:
    """The tables so far, and what later steps need to know about them.

    Whatever is compiled must be chosen by `shape`, and no use of `shape` may depend on `numbers`.
    A number in an expression is compiled, so it gets a name from `named`.
    """

    def __init__(self, seed, structure, numbers):
        self.shape = Chance(f"{seed} {structure}")
        self.numbers = Chance(f"{seed} {structure} {numbers}")
        tables = "strata model parameters constants define initial time schedule event"
        tables += " scenarios grid output solver"
        self.spec = {table: {} for table in tables.split()}
        self.files = {}
        self.draws = {}  # For each name, a function that draws a sensible value of it.
        self.sweepable = []  # The names that a grid or a scenario may set.
        self.levers = []  # The names that a schedule or an event may still take over.
        self.read_once = set()  # The names from which a fixed value is computed.
        self.moments = []  # A few times, which are used again and again so that they coincide.
        self.stop = None
        self.per_person = None  # A function that spells x/N, given the text of x.
        self.calibrated = False  # Whether beta is given by R0.

    @property
    def strata(self):
        return self.spec["strata"]

    @property
    def compartments(self):
        return list(self.spec["initial"])

    def parameter(self, name, draw, table="parameters", sweepable=True):
        """Give a name a value from `draw`, and return the name."""
        self.spec[table][name] = draw()
        self.draws[name] = draw
        if sweepable and not isinstance(self.spec[table][name], dict):
            self.sweepable.append(name)
        return name

    def named(self, stem, draw, sweepable=True):
        """Add a constant with a new name, and return that."""
        count = sum(name.rstrip("0123456789") == stem for name in self.spec["constants"])
        return self.parameter(f"{stem}{count + 1}", draw, "constants", sweepable)

    def forget(self, name):
        """Take away a name's fixed value."""
        for table in ("parameters", "constants"):
            self.spec[table].pop(name, None)
        self.sweepable.remove(name)

    def factor(self):
        """Add a constant a little below 1, and return its name."""
        return self.named("k", lambda: self.numbers.between(0.6, 1))

    def total(self, name):
        """Return an expression for the sum of a name over any strata."""
        return f"sum({name})" if self.strata else name

    def array(self, by, draw):
        """Return an array over the strata `by` with entries from `draw`; without strata, one."""

        def nested(names):
            return [nested(names[1:]) for _ in self.strata[names[0]]] if names else draw()

        return {"by": by[0] if len(by) == 1 else by, "values": nested(by)} if by else draw()

    def time(self):
        """Return a time, most often one at which something else happens too."""
        if self.numbers.maybe(0.8):
            return self.numbers.choice(self.moments)
        return self.numbers.between(0.5, 1.1 * self.stop)

    def duration(self):
        """Return a length of time: none, a short one, or the gap between two shared moments."""
        gap = abs(self.numbers.choice(self.moments) - self.numbers.choice(self.moments))
        return self.numbers.pick(0, 2**-7, 3, 7, gap, gap)

    def written(self, time):
        """Return a time as a spec may give it: a whole day is often a date."""
        origin = self.spec["time"].get("origin")
        if origin and time == int(time) and self.numbers.maybe(0.6):
            return origin + datetime.timedelta(days=time)
        return time

    def file(self, name, rows):
        """Add a CSV file, and return its name."""
        self.files[name] = "".join(",".join(map(str, row)) + "\n" for row in rows)
        return name

    def case(self):
        spec = {table: entries for table, entries in self.spec.items() if entries}
        return without_unread(Case(spec, self.files))
