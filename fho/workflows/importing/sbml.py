"""An SBML file as a `Model`, read by libSBML."""

import html
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import libsbml

from fho.errors import InputError
from fho.process.names import LIMITS
from fho.workflows.importing import units
from fho.workflows.importing.files import read_text
from fho.workflows.importing.mathml import Mathematics
from fho.workflows.importing.model import Event, Model, Reaction, Variable, at, label_of, unused
from fho.workflows.importing.terms import TIME, Term, add, divide, multiply, names, truth

MAX_NESTING = 1000  # of the XML: libSBML recurses, and much deeper would end the process
DESCRIPTION = 1500  # characters of the model's notes that are kept
_TAG = re.compile(r"<(/?)[^<>!?]*?(/?)>")
_HARMLESS = {"layout", "render", "groups", "l3v2extendedmath"}  # packages that change no equation
_DESCRIPTIVE = {  # the elements of other packages that change none
    "comp": {"listOfPorts", "port"},
    "distrib": {"listOfUncertainties", "uncertainty", "listOfUncertParameters", "uncertParameter", "uncertSpan"},
}


def read_sbml(path: Path, notes: list[str]) -> Model:
    """`notes` gains what the user should know of the differences."""
    text = read_text(path)
    with at(str(path)):
        document = _document(text)
        _check_sizes(document.getModel())
        return _Reader(document.getModel(), notes).model()


def _document(text: str) -> Any:
    if "<!ENTITY" in text:
        raise InputError("it declares XML entities, which SBML does not use. Write them out.")
    depth = 0
    for tag in _TAG.finditer(text):
        if (depth := depth + (-1 if tag[1] else not tag[2])) > MAX_NESTING:
            raise InputError(f"its XML is nested over the limit of {MAX_NESTING} deep.")
    document = libsbml.readSBMLFromString(re.sub(r"^\s*<\?xml[^>]*\?>", "", text))
    for k in range(document.getNumErrors()):
        error = document.getError(k)
        # Faults in notes and annotations are common in published files, and change no equation.
        if error.getSeverity() >= libsbml.LIBSBML_SEV_ERROR and not _cosmetic(error):
            cause = " ".join(error.getShortMessage().split()).rstrip(".")
            raise InputError(f"line {max(error.getLine() - 1, 1)} is not valid SBML: {cause}. Correct the file.")
    if document.getModel() is None:
        raise InputError("it holds no SBML model. Give an SBML file, or a PEtab problem's YAML.")
    for plugin in map(document.getPlugin, range(document.getNumPlugins())):
        package = plugin.getPackageName()
        if package not in _HARMLESS and document.getLevel() > 2 and _uses(text, document, plugin):
            way_out = "Flatten the model first." if package == "comp" else "Export it as a plain kinetic model."
            raise InputError(f'the SBML package "{package}" cannot be carried over. {way_out}')
    return document


def _cosmetic(error: Any) -> bool:
    annotations, notes = range(10401, 10405), range(10801, 10806)
    return error.getErrorId() in (*annotations, *notes, libsbml.InvalidSBOTermSyntax, libsbml.InvalidMetaidSyntax)


def _uses(text: str, document: Any, plugin: Any) -> bool:
    """libSBML drops the elements of a package's drafts without a word, so the text is searched for them too."""
    package, elements = plugin.getPackageName(), document.getModel().getListOfAllElements()
    used = {element.getElementName() for element in elements if element.getPackageName() == package}
    used |= set(re.findall(rf"<{re.escape(plugin.getPrefix())}:(\w+)", text))
    return bool(used - _DESCRIPTIVE.get(package, set()))


def _check_sizes(model: Any) -> None:
    ruled = {rule.getVariable() for rule in model.getListOfRules() if rule.isAssignment()}
    counts = {
        "species": (sum(x.getId() not in ruled for x in model.getListOfSpecies()), LIMITS["species"]),
        "reactions": (model.getNumReactions(), LIMITS["reactions"]),
        "parameters": (model.getNumParameters(), LIMITS["parameters"] + LIMITS["definitions"]),
        "rules": (model.getNumRules(), LIMITS["definitions"] + LIMITS["species"]),
        "events": (model.getNumEvents(), LIMITS["events"]),
    }
    for kind, (count, limit) in counts.items():
        if count > limit:
            raise InputError(f"its {count} {kind} are over the limit of {limit}. Reduce the model.")


def _label(element: Any) -> str:
    return label_of(element.getId(), element.getName())


class _Reader:
    def __init__(self, model: Any, notes: list[str]) -> None:
        self.sbml, self.notes, self.mathematics = model, notes, Mathematics(model)
        self.variables: dict[str, Variable] = {}
        self.rules: dict[str, Term] = {}
        self.rates: dict[str, Term] = {}
        self.reactions: dict[str, Reaction] = {}
        self.read: dict[str, Term] = {}  # all mathematics, by its place

    def model(self) -> Model:
        model = self.sbml
        self._quantities()
        for reaction in model.getListOfReactions():
            self._require_new(reaction.getId())
            self.reactions[reaction.getId()] = self._reaction(reaction)
        self._assignments()
        events: dict[str, Event] = {}
        for k, event in enumerate(model.getListOfEvents(), start=1):
            name = unused(event.getId() or f"event_{k}", events)
            events[name] = self._event(event, f"event {name}")
        self._check_names()
        for name, variable in self.variables.items():
            if variable.kind == "compartment" and variable.start is None and name not in self.rules:
                self.variables[name] = replace(variable, start=1.0)
                self.notes.append(f"The compartment {name} has no size, and is given the size 1.")
        if model.getNumConstraints():
            self.notes.append("The model's constraints are left out. In SBML they are checks, and change no equation.")
        prose = html.unescape(re.sub(r"<[^<>]*>", " ", model.getNotesString() if model.isSetNotes() else ""))
        description = " ".join(prose.split())
        description = description[:DESCRIPTION] + " …" * (len(description) > DESCRIPTION)
        name, time = " ".join(model.getName().split()) or model.getId(), units.time_label(model) or None
        return Model(name, description, time, self.variables, self.rules, self.rates, self.reactions, events)

    def _math(self, place: str, element: Any, local: dict[str, Term] | None = None) -> Term:
        with at(place):
            self.read[place] = self.mathematics.read(element and element.getMath(), local)
        return self.read[place]

    def _require_new(self, name: str) -> None:
        if name in self.variables or name in self.reactions:
            raise InputError(f'the id "{name}" is used twice. Rename one.')

    def _declare(self, name: str, variable: Variable) -> None:
        self._require_new(name)
        self.variables[name] = variable

    def _parameter(self, element: Any) -> Variable:
        value = element.getValue() if element.isSetValue() else None
        return Variable("parameter", value, _label(element), units.unit_label(self.sbml, element.getUnits()))

    def _quantities(self) -> None:
        model = self.sbml
        for x in model.getListOfCompartments():
            size = x.getSize() if x.isSetSize() else 1.0 if x.getSpatialDimensionsAsDouble() == 0 else None
            self._declare(x.getId(), Variable("compartment", size, _label(x), units.size_label(model, x)))
        for x in model.getListOfSpecies():
            volume = x.getCompartment()
            if (compartment := model.getCompartment(volume)) is None:
                raise InputError(f'species {x.getId()}: its compartment "{volume}" is not declared.')
            amount = x.getHasOnlySubstanceUnits() or compartment.getSpatialDimensionsAsDouble() == 0
            start: Term | None = None
            if x.isSetInitialAmount():
                start = divide(x.getInitialAmount(), 1.0 if amount else volume)
            elif x.isSetInitialConcentration():
                start = multiply(x.getInitialConcentration(), volume if amount else 1.0)
            unit = units.species_label(model, x, None if amount else compartment)
            self._declare(x.getId(), Variable("species", start, _label(x), unit, None if amount else volume))
        for x in model.getListOfParameters():
            self._declare(x.getId(), self._parameter(x))

    def _reaction(self, reaction: Any) -> Reaction:
        name, law, local = reaction.getId(), reaction.getKineticLaw(), dict[str, Term]()
        if reaction.isSetFast() and reaction.getFast():
            raise InputError(f"reaction {name}: a fast reaction is an algebraic rule, which cannot be carried over.")
        if law is None:
            raise InputError(f"reaction {name}: it has no kinetic law. Give it one.")
        for x in law.getListOfLocalParameters() if self.sbml.getLevel() > 2 else law.getListOfParameters():
            own = f"{name}_{x.getId().removeprefix(f'{name}_')}"
            while own in self.variables or self.sbml.getReaction(own):
                own += "_"
            local[x.getId()], self.variables[own] = own, self._parameter(x)
        changes: dict[str, Term] = {}
        for sign, references in ((-1.0, reaction.getListOfReactants()), (1.0, reaction.getListOfProducts())):
            for reference in references:
                if (species := self.sbml.getSpecies(reference.getSpecies())) is None:
                    raise InputError(f'reaction {name}: the species "{reference.getSpecies()}" is not declared.')
                count = self._stoichiometry(reference, f"reaction {name}, stoichiometry of {species.getId()}")
                factor = species.getConversionFactor() or self.sbml.getConversionFactor() or 1.0
                self.read[f"conversion factor of {species.getId()}"] = factor
                if not (species.getBoundaryCondition() or species.getConstant()):
                    changes[species.getId()] = add(changes.get(species.getId(), 0.0), multiply(sign, count, factor))
        changes = {species: change for species, change in changes.items() if change != 0}
        return Reaction(changes, self._math(f"reaction {name}", law, local), _label(reaction))

    def _stoichiometry(self, reference: Any, place: str) -> Term:
        if reference.isSetStoichiometryMath():
            return self._math(place, reference.getStoichiometryMath())
        stated = reference.isSetStoichiometry() or self.sbml.getLevel() < 3
        count = reference.getStoichiometry() / reference.getDenominator() if stated else None
        if reference.isSetId() and self.sbml.getLevel() > 2:
            self._declare(reference.getId(), Variable("stoichiometry", count))
            return str(reference.getId())
        if count is None:
            raise InputError(f"{place}: it has no value. Give it one.")
        return float(count)

    def _target(self, name: str, place: str) -> str:
        if name not in self.variables:
            raise InputError(f'{place}: "{name}" is no species, parameter or compartment.')
        return name

    def _assignments(self) -> None:
        reacting = {species: name for name, reaction in self.reactions.items() for species in reaction.changes}
        for k, rule in enumerate(self.sbml.getListOfRules(), start=1):
            if rule.isAlgebraic():
                formula = libsbml.formulaToL3String(rule.getMath()) or ""
                raise InputError(
                    f"rule {rule.getIdAttribute() or k}, 0 = {formula[:100]}: an algebraic rule cannot be carried "
                    "over. Solve it for one of its variables, and make that an assignment rule."
                )
            place = f"{'rate' if rule.isRate() else 'assignment'} rule for {rule.getVariable()}"
            if (name := self._target(rule.getVariable(), place)) in self.rules or name in self.rates:
                raise InputError(f"{place}: it has another rule too. Keep one.")
            if name in reacting:
                raise InputError(f"{place}: reaction {reacting[name]} changes it too. Make it a boundary species.")
            if rule.isSetMath():
                (self.rates if rule.isRate() else self.rules)[name] = self._math(place, rule)
        for assignment in filter(lambda x: x.isSetMath(), self.sbml.getListOfInitialAssignments()):
            place = f"initial assignment to {assignment.getSymbol()}"
            name = self._target(assignment.getSymbol(), place)
            self.variables[name] = replace(self.variables[name], start=self._math(place, assignment))

    def _event(self, event: Any, place: str) -> Event:
        if event.isSetDelay() and self._math(f"{place}, delay", event.getDelay()) != 0:
            raise InputError(f"{place}: a delay cannot be carried over. Add it to the time in the trigger.")
        trigger, assignments = event.getTrigger(), {}
        for x in filter(lambda x: x.isSetMath(), event.getListOfEventAssignments()):
            if (name := self._target(x.getVariable(), place)) in self.rules:
                raise InputError(f"{place}: it assigns to {name}, which has an assignment rule. Keep one.")
            assignments[name] = self._math(f"{place}, assignment to {name}", x)
        condition = truth(self._math(f"{place}, trigger", trigger)) if trigger and trigger.isSetMath() else 0.0
        ranked = event.isSetPriority() and event.getPriority().isSetMath()
        priority = self._math(f"{place}, priority", event.getPriority()) if ranked else None
        armed = bool(trigger) and not trigger.getInitialValue()
        return Event(condition, assignments, armed, event.getUseValuesFromTriggerTime(), priority)

    def _check_names(self) -> None:
        for place, term in self.read.items():
            for name in sorted(names(term) - self.variables.keys() - {TIME}):
                if name not in self.reactions:
                    raise InputError(f'{place}: "{name}" is not declared. Correct the model.')
                self.rules[name] = self.reactions[name].law
