"""Writing small SBML files."""

import libsbml

MATH = '<math xmlns="http://www.w3.org/1998/Math/MathML">{}</math>'


def math_of(formula):
    if formula.startswith("<"):
        return MATH.format(formula)
    return libsbml.writeMathMLToString(libsbml.parseL3Formula(formula)).partition("?>")[2]


def species(name, start='initialAmount="0"', amounts="true", boundary="false", more=""):
    return (
        f'<species id="{name}" compartment="cell" {start} hasOnlySubstanceUnits="{amounts}" '
        f'boundaryCondition="{boundary}" constant="false" {more}/>'
    )


def parameters(**values):
    return "".join(f'<parameter id="{name}" value="{x}" constant="false"/>' for name, x in values.items())


def reaction(law, sources=None, targets=None, reversible="false", local="", name="r"):
    sides = ""
    for tag, side in (("Reactants", {"A": 1} if sources is None else sources), ("Products", targets)):
        items = [
            f'<speciesReference species="{s}" stoichiometry="{side[s]}" constant="true"/>' for s in side or ()
        ]
        sides += f"<listOf{tag}>{''.join(items)}</listOf{tag}>"
    return (
        f'<reaction id="{name}" reversible="{reversible}">{sides}<kineticLaw>{math_of(law)}'
        f"<listOfLocalParameters>{local}</listOfLocalParameters></kineticLaw></reaction>"
    )


def formula(tag, attribute, text):
    return f"<{tag} {attribute}>{math_of(text)}</{tag}>"


def rule(name, text):
    return formula("assignmentRule", f'variable="{name}"', text)


def function(name, text):
    return formula("functionDefinition", f'id="{name}"', text)


def assignment(name, text):
    return formula("initialAssignment", f'symbol="{name}"', text)


def event(when, settings, initially="true", more=""):
    sets = "".join(formula("eventAssignment", f'variable="{name}"', text) for name, text in settings.items())
    trigger = formula("trigger", f'initialValue="{initially}" persistent="true"', when)
    return (
        f'<event useValuesFromTriggerTime="true">{trigger}{more}'
        f"<listOfEventAssignments>{sets}</listOfEventAssignments></event>"
    )


def document(root="", **lists):
    lists = {
        "Compartments": '<compartment id="cell" size="2" constant="true"/>',
        "Species": species("A", 'initialAmount="100"') + species("B"),
        "Parameters": parameters(k=0.5, y=0),
        "Reactions": reaction("k * A", targets={"B": 1}),
    } | lists
    body = "".join(f"<listOf{tag}>{items}</listOf{tag}>" for tag, items in lists.items())
    return (
        '<?xml version="1.0" encoding="UTF-8"?>\n<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" '
        f'level="3" version="2" {root}><model id="m" name="São">{body}</model></sbml>'
    )
