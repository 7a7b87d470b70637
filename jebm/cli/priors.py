"""Priors as they are typed on the command line."""

import ast

from jebm.inference.priors import LogNormal, Normal, Prior, Uniform

_KINDS = {"normal": Normal, "lognormal": LogNormal, "uniform": Uniform}
FORMS = "PATH=Normal(MEAN,STD), PATH=LogNormal(MEDIAN,LOG_STD) or PATH=(LOW,HIGH)"


def _prior(text: str) -> Prior:
    """Only the name of a prior and literal numbers are read, and nothing is run."""
    node = ast.parse(text.strip(), mode="eval").body
    if not isinstance(node, ast.Call):
        return Uniform(*ast.literal_eval(node))
    named = {str(keyword.arg): ast.literal_eval(keyword.value) for keyword in node.keywords}
    kind = _KINDS[ast.unparse(node.func).lower().removeprefix("jebm.")]
    return kind(*map(ast.literal_eval, node.args), **named)


def parse_priors(settings: list[str]) -> dict[str, Prior]:
    priors = {}
    for setting in settings:
        path, _, text = setting.partition("=")
        if path.strip() in priors:
            raise ValueError(f"--prior names {path.strip()} twice; give it one prior.")
        try:
            priors[path.strip()] = _prior(text)
        except (ValueError, TypeError, KeyError, SyntaxError, RecursionError) as error:
            # The priors' own checks are sentences, and the parser's are not.
            reason = f" {error}" if str(error).endswith(".") else ""
            raise ValueError(f"--prior must be {FORMS}, but is {setting!r}.{reason}") from None
    return priors
