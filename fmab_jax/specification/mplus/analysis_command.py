"""The ANALYSIS command: the kind of model, and how it is estimated."""

from typing import NamedTuple

from fmab_jax import limits
from fmab_jax.specification.mplus.command_options import TYPES, Options
from fmab_jax.specification.mplus.language import refusal, spelled_out
from fmab_jax.specification.mplus.variable_command import Variables

# What `standard_errors` needs to give the errors of each estimator, or the nearest to them.
_ERRORS = {
    "ml": {"sandwich": False},
    "mlr": {"sandwich": True},
    "mlf": {"sandwich": False, "from_scores": True},
    "mlm": {"sandwich": True},
    "mlmv": {"sandwich": True},
}
_USUAL_STARTS, _MOST_STARTS = 48, 200
_ROTATIONS = {
    "geomin": "geomin",
    "oblimin": "oblimin",
    "quartimin": "oblimin",
    "varimax": "varimax",
}


class Analysis(NamedTuple):
    """What ANALYSIS says, with Mplus's defaults."""

    mixture: bool
    exploratory: range  # the numbers of factors of TYPE = EFA
    link: str
    integration: bool  # whether ALGORITHM asks for it
    covariances: bool  # whether any are free by default
    means: bool  # whether the model has a structure for them
    starts: int | None
    errors: dict[str, bool]  # options of `standard_errors`
    notes: list[str]


def analysis_of(options: Options, variables: Variables) -> Analysis:
    """The analysis that the `options` ask for."""
    types, line = options.words("analysis type", TYPES, numbers=True), options.line("analysis type")
    mixture, design = "mixture" in types, {"cluster", "stratification"} & {*variables.roles}
    if mixture != bool(variables.classes):
        line = max(line, options.line("variable classes"))
        raise refusal(line, "TYPE = MIXTURE and CLASSES go together.")
    if "complex" not in types and (design or "variable subpopulation" in options):
        raise refusal(line, "CLUSTER, STRATIFICATION and SUBPOPULATION need TYPE = COMPLEX.")
    options.word("data type", ("individual",))
    options.word("analysis distribution", ("normal",))

    kinds = {*variables.kinds.values()}
    if kinds == {"categorical"} and not mixture and not options.tokens("analysis estimator"):
        raise refusal(
            options.line("variable categorical"),
            "with CATEGORICAL items, Mplus's default estimator is WLSMV, which is not supported. "
            "For maximum likelihood, add ANALYSIS: ESTIMATOR = MLR;",
        )
    robust = mixture or kinds or design or "weight" in variables.roles
    estimator = options.word("analysis estimator", _ERRORS, "mlr" if robust else "ml")
    if kinds or mixture:
        options.word("analysis parameterization", ("logit",))
    information = options.word("analysis information", ("observed", "expected", "combination"))
    model = options.words("analysis model", ("nocovariances", "nomeanstructure"))
    algorithms = ("integration", "em", "ema", "fs", "odll")
    notes = []
    if estimator in ("mlm", "mlmv"):
        notes.append(f"The estimates are {estimator.upper()}'s, but the standard errors are MLR's.")
    if information not in ("", "observed"):
        notes.append(f"Standard errors use the observed information, not the {information} one.")
    if "analysis bootstrap" in options:
        notes.append("The standard errors are not BOOTSTRAP's; `fmab.bootstrap(fit)` gives those.")
    return Analysis(
        mixture,
        _factors(types, line, variables),
        options.word("analysis link", ("logit", "probit"), "logit"),
        "integration" in options.words("analysis algorithm", algorithms),
        "nocovariances" not in model,
        # Mplus keeps the means unless it can use the expected information.
        "nomeanstructure" not in model or information != "expected" or bool(robust),
        _starts(options),
        _ERRORS[estimator],
        notes,
    )


def _factors(types: list[str], line: int, variables: Variables) -> range:
    if "efa" not in types:
        return range(0)
    if variables.classes or variables.groups:
        raise refusal(line, "exploratory factors within classes or groups are not supported.")
    numbers = [int(word) for word in types if word.isdecimal()]
    if len(numbers) != 2 or not 1 <= numbers[0] <= numbers[1] <= limits.MAX_FACTORS:
        raise refusal(
            line, f"EFA takes the least and the most factors, from 1 to {limits.MAX_FACTORS}."
        )
    return range(numbers[0], numbers[1] + 1)


def rotation_of(options: Options) -> str:
    """The method of `rotate`, for exploratory factors."""
    tokens = options.tokens("analysis rotation")
    method = spelled_out(tokens.take().word, _ROTATIONS) if tokens else "geomin"
    setting = "".join(token.word for token in tokens)
    if method is None or setting not in ("", "(oblique)") or (setting and method == "varimax"):
        raise refusal(
            tokens.line,
            "this ROTATION is not supported. It may be VARIMAX, or an oblique GEOMIN, OBLIMIN or "
            "QUARTIMIN.",
        )
    return _ROTATIONS[method]


def _starts(options: Options) -> int | None:
    """A user who asks Mplus for many starts expects many optima, so we try more than usual."""
    tokens = options.tokens("analysis starts")
    asked = tokens.count(limits.MAX_STARTS, 0) if tokens else 0
    while tokens:  # how many of them Mplus is to finish
        tokens.skip(",")
        tokens.number()
    return min(asked, _MOST_STARTS) if asked > _USUAL_STARTS else None
