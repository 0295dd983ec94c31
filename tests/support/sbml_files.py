"""Small SBML documents, with formulas in libsbml's infix notation."""

import libsbml


def math(formula):
    """Return a formula as MathML."""
    return libsbml.writeMathMLToString(libsbml.parseL3Formula(formula)).partition("?>")[2]


def listed(name, items):
    """Return the XML `items` inside <listOfNAME>, or nothing if there are none."""
    return f"<listOf{name}>{''.join(items)}</listOf{name}>" if items else ""


def reaction(arrow, rate, name="r", **local):
    """Return the XML of a reaction such as "S + I -> 2 I", with `local` as its local parameters.

    A stoichiometry that is a word becomes the id of that reference to the species.
    """

    def reference(text):
        count, _, species = text.strip().rpartition(" ")
        given = f'id="{count}"' if count.isalpha() else f'stoichiometry="{count or 1}"'
        return f'<speciesReference species="{species}" {given} constant="false"/>'

    left, right = (
        [reference(x) for x in side.split("+") if x.strip()] for side in arrow.split("->")
    )
    local = [f'<localParameter id="{key}" value="{value}"/>' for key, value in local.items()]
    return (
        f'<reaction id="{name}" reversible="false" fast="false">{listed("Reactants", left)}'
        f"{listed('Products', right)}<kineticLaw>{math(rate)}{listed('LocalParameters', local)}"
        "</kineticLaw></reaction>"
    )


def rule(kind, target, formula):
    """Return the XML of a rule whose `kind` is "assignment", "rate" or "algebraic"."""
    variable = f' variable="{target}"' if target else ""
    return f"<{kind}Rule{variable}>{math(formula)}</{kind}Rule>"


def event(
    name, trigger, *, delay=None, priority=None, at_start=False, early=True, persistent=True, **sets
):
    """Return the XML of an event that assigns the formulas in `sets`.

    `at_start` lets it fire at t = 0, and `early` makes it use values from its trigger time.
    """
    sets = [f'<eventAssignment variable="{k}">{math(v)}</eventAssignment>' for k, v in sets.items()]
    more = {"priority": priority, "delay": delay}
    return (
        f'<event id="{name}" useValuesFromTriggerTime="{str(early).lower()}">'
        f'<trigger initialValue="{str(not at_start).lower()}" '
        f'persistent="{str(persistent).lower()}">{math(trigger)}'
        f"</trigger>{''.join(f'<{k}>{math(v)}</{k}>' for k, v in more.items() if v)}"
        f"{listed('EventAssignments', sets)}</event>"
    )


def document(
    species, parameters=(), sizes=(), reactions=(), rules=(), starts=(), functions=(), events=()
):
    """Return a document of level 3 version 1, whose species are in the compartment `c`.

    Each of `species` is an initial concentration, or a dict of attributes. `sizes` are those of
    compartments, and `starts` are initial assignments.
    """

    def species_element(name, given):
        attributes = {
            "compartment": "c",
            **dict.fromkeys(("hasOnlySubstanceUnits", "boundaryCondition", "constant"), "false"),
            **(given if isinstance(given, dict) else {"initialConcentration": given}),
        }
        written = " ".join(f'{key}="{value}"' for key, value in attributes.items())
        return f'<species id="{name}" {written}/>'

    def each(template, table, show=str):
        return [template.format(key, show(value)) for key, value in dict(table).items()]

    compartment = '<compartment id="{}" size="{}" spatialDimensions="3" constant="false"/>'
    lists = {
        "FunctionDefinitions": each(
            '<functionDefinition id="{}">{}</functionDefinition>', functions, math
        ),
        "Compartments": each(compartment, {"c": 1} | dict(sizes)),
        "Species": [species_element(*item) for item in species.items()],
        "Parameters": each('<parameter id="{}" value="{}" constant="false"/>', parameters),
        "InitialAssignments": each(
            '<initialAssignment symbol="{}">{}</initialAssignment>', starts, math
        ),
        "Rules": rules,
        "Reactions": reactions,
        "Events": events,
    }
    return (
        '<sbml xmlns="http://www.sbml.org/sbml/level3/version1/core" level="3" version="1">'
        f"<model>{''.join(listed(*item) for item in lists.items())}</model></sbml>"
    )
