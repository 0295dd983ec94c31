"""A sweep with one of everything that comes from a file, and with events and scenarios."""

FILES = {
    "ages.csv": "band,people\n0-19,300\n20+,700\n",
    "contacts.csv": "2,1\n0.4,1\n",
    "mobility.csv": "date,work\n2020-03-01,1\n2020-03-20,0.7\n",
    "runs.csv": "beta\n0.2\n0.25\n0.3\n",
    "study.toml": """
strata.age = { file = "ages.csv", column = "band" }
model.flows = ["S -> I: beta*work*S*(C @ (I/N))", "I ->: 0.2*I"]
parameters.N = { by = "age", file = "ages.csv" }
parameters.C = { by = ["age", "age"], file = "contacts.csv" }
initial = { S = "N", I = "N/100" }
time = { origin = 2020-03-01, stop = 2020-05-01, step = 7 }
schedule.work = { file = "mobility.csv", time = "date", column = "work" }
event.jab = { when = "sum(I) > 30", once = true, move = ["S ->: cover*S"] }
scenarios = { none = { cover = 0 }, half = { cover = 0.5 } }
sample.file = "runs.csv"
""",
}


def write(folder):
    for name, text in FILES.items():
        (folder / name).write_text(text)
    return folder / "study.toml"
