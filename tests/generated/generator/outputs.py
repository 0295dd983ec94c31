"""The outputs that a spec asks for."""


def add_outputs(draft):
    shape, spec = draft.shape, draft.spec
    spec["define"]["ill"] = draft.total("I")
    set_by_events = [name for event in spec["event"].values() for name in event.get("set", {})]
    changing = [*spec["schedule"], *set_by_events, *(["season"] * ("season" in spec["define"]))]
    levers = [name for name in changing if name in ("contact", "season", "beta", "R0", "nu")]
    subjects = [*draft.compartments, "I", "ill", "incidence", *levers]

    trajectories = ["I", *shape.sample(subjects, 2), *levers[:1]]
    summaries = ["R_final", *(["U_final"] * ("U" in draft.compartments))]
    if shape.maybe(0.3):
        trajectories.append(f"{shape.choice(subjects)}_cumulative")
    for kinds in (["final"], ["integral"], ["peak", "peak_time"]):
        if shape.maybe(0.45):
            subject = shape.choice(subjects)
            summaries += [f"{subject}_{kind}" for kind in kinds]
    for name in spec["event"]:
        summaries += [f"{name}_{kind}" for kind in ("time", "count") if shape.maybe(0.7)]
    if shape.maybe(0.2):
        trajectories.append("rt")
    if shape.maybe(0.6 if "B" in draft.compartments else 0.25):
        summaries.append("r0")
        spec["output"].update(shape.pick({}, {}, {"r0_at": "start"}))
    if draft.calibrated and not {"R0", "beta"} & set(changing):
        summaries.append("beta")
    trajectories = [name for name in trajectories if name not in spec["grid"]]  # It is a dimension.
    spec["output"].update(
        trajectories=list(dict.fromkeys(trajectories)), summaries=list(dict.fromkeys(summaries))
    )
