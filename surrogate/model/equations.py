"""A fitted model's flow rate as formulas, for users and for the report."""

from typing import Any
from xml.dom.minidom import Document

import pandas as pd
import sympy
from sympy.printing.mathml import MathMLPresentationPrinter

from surrogate.dynamics.scaling import Scaling
from surrogate.dynamics.terms import MAX_SHOWN, Expansion
from surrogate.model.fitted import FittedModel


def equations_of(model: FittedModel) -> dict[str, Any]:
    """The SymPy expression of each variable's rate. Empty where the flow rate is no sum of terms."""
    found, fields = _expansion(model), model.state_layout.fields
    if not found.is_whole:
        return {}
    formulas, scaling = found.formulas(), _by_field(model)
    equations = {}
    for i, (name, (left, values)) in enumerate(zip(fields, found.coefficients.items(), strict=False)):
        rate = sympy.Add(
            *(value * formula for value, formula in zip(values.tolist(), formulas, strict=True) if value)
        )
        itself = sympy.Symbol(name + left.removeprefix(f"d{scaling.label(i, name)}").removesuffix("/dt"))
        equations[name] = rate / scaling.formula(i, itself).diff(itself) if scaling.log[i] else rate
    return equations


def terms_of(model: FittedModel, metrics: dict[str, Any]) -> pd.DataFrame:
    """A row for each term that ``metrics`` give with its error. Under ``data.log`` the variable is the logarithm."""
    found = _expansion(model)
    formulas = dict(zip(found.terms, found.formulas(), strict=True))
    rows = []
    for i, (name, (left, values)) in enumerate(
        zip(model.state_layout.fields, found.coefficients.items(), strict=False)
    ):
        errors = {term["monomial"]: term["error"] for term in metrics.get("equations", {}).get(left, [])}
        label = _by_field(model).label(i, name)
        variable = label if f"d{label}" in left else name
        pairs = zip(found.terms, values.tolist(), strict=True)
        rows += [(variable, str(formulas[term]), value, errors.get(term)) for term, value in pairs if value]
    table = pd.DataFrame(rows, columns=["variable", "term", "coefficient", "error"])
    return table.astype({"coefficient": float, "error": float})


def typeset(model: FittedModel) -> list[str]:
    """Each equation as MathML. Empty if one is too long to read."""
    equations = equations_of(model)
    if any(len(sympy.Add.make_args(rate)) > MAX_SHOWN for rate in equations.values()):
        return []
    printer = _Printer({"mul_symbol": None})
    d = "<mi mathvariant='normal'>d</mi>"
    return [
        f"<math display='block'><mfrac><mrow>{d}<mspace width='0.15em'/>{printer.doprint(sympy.Symbol(name))}</mrow>"
        f"<mrow>{d}<mi>t</mi></mrow></mfrac><mo>=</mo>{printer.doprint(rate.evalf(4))}</math>"
        for name, rate in equations.items()
    ]


class _Printer(MathMLPresentationPrinter):
    """Writes a name as it is, and escaped: SymPy would read subscripts and markup in it."""

    def doprint(self, expression: Any) -> str:
        markup = self._print(expression).toxml()
        spaced = markup.replace("<mo>&InvisibleTimes;</mo>", "<mspace width='0.25em'/>")
        return spaced.replace("<mo>-</mo>", "<mo>−</mo>")

    def _print_Symbol(self, symbol: Any, style: str = "plain") -> Any:
        element = self.dom.createElement("mi")
        element.appendChild(Document().createTextNode(symbol.name))
        return element


def _by_field(model: FittedModel) -> Scaling:
    return model.state_scaling.each(lambda part: part[:: model.state_layout.sites])


def _expansion(model: FittedModel) -> Expansion:
    return model.dynamics.terms(model.state_layout.fields, model.state_scaling, model.interval)
