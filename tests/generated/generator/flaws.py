"""Mistakes that a user may make. The reference decides whether the spec is then refused.

A refusal compiles nothing, so these are drawn with the numbers, and leave the structure's other
cases valid.
"""


def add_flaw(draft):
    spec, numbers = draft.spec, draft.numbers
    if not numbers.maybe(0.07):
        return
    set_by_events = [name for event in spec["event"].values() for name in event.get("set", {})]
    changing = [*spec["schedule"], *set_by_events, *(["season"] * ("season" in spec["define"]))]
    changing = [name for name in changing if name in ("contact", "season", "level", "imports")]
    flaws = [_several_sliding_times]
    if changing:
        flaws += [_parameter_reads, _initial_value_reads, _schedule_time_reads] * 2
    if "origin" in spec["time"]:
        flaws += [_impossible_date, _loose_date] * 2
    if spec["schedule"]:
        flaws.append(_event_sets_a_scheduled_name)
    if draft.strata:
        flaws.append(_condition_for_each_label)
    name = numbers.choice(changing) if changing else None
    if name and numbers.maybe(0.3):
        spec["define"]["echo"], name = f"1*{name}", "echo"
    numbers.choice(flaws)(draft, name)


def _parameter_reads(draft, changing):
    draft.spec[draft.numbers.pick("parameters", "constants")]["frozen"] = f"0.01*{changing}"
    draft.spec["model"]["flows"].append("I -> R: frozen*I")


def _initial_value_reads(draft, changing):
    if changing in draft.spec["schedule"] or changing == "echo":
        draft.spec["initial"]["R"] = f"0.01*{changing}*people"


def _schedule_time_reads(draft, changing):
    draft.spec["schedule"]["extra"] = {"times": [0, f"5 + {changing}"], "values": [0, 0.01]}
    draft.spec["model"]["flows"].append("I -> R: extra*I")


def _several_sliding_times(draft, changing):
    at = draft.numbers.pick(["3 + t/2", "5 + t/2"], {"every": "5 + t/10"})
    draft.spec["event"]["slide"] = {"at": at, "move": ["S -> R: S/10"]}


def _impossible_date(draft, changing):
    date = draft.numbers.pick("2020-02-30", "2020-13-01", "2020-04-31 - 30")
    draft.spec["event"]["dated"] = {"at": date, "move": ["S -> R: S/10"]}


def _loose_date(draft, changing):
    """Leave the zeros out of a date, where that keeps the structure."""
    for schedule in draft.spec["schedule"].values():
        for k, time in enumerate(schedule.get("times", [])):
            if hasattr(time, "year"):
                schedule["times"][k] = f"{time.year}-{time.month}-{time.day}"
            elif isinstance(time, str):
                schedule["times"][k] = time.replace("2020-03-01", "2020-3-1")


def _event_sets_a_scheduled_name(draft, changing):
    name = next(iter(draft.spec["schedule"]))
    draft.spec["event"]["clash"] = {"at": 3, "set": {name: f"{name}/2"}}


def _condition_for_each_label(draft, changing):
    draft.spec["event"]["each_label"] = {"when": "I > 10", "move": ["S -> R: S/10"]}
