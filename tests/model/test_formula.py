"""Formulas: what they mean, what they refuse, and that nothing in them is executed."""

import builtins
import subprocess
import sys

import pytest

from bvcr import Frailty, Model, ModelError, Smooth, Spline, Varying
from bvcr.model.file import read_model_file, to_toml
from bvcr.model.plain import model_from_dict
from bvcr.model.terms import Interaction


def of(terms, **arguments):
    return Model.from_formula(f"Surv(t, e) ~ {terms}", **arguments)


def names(terms):
    return [getattr(each, "name", each) for each in of(terms).fixed]


def test_every_part_of_a_formula(tmp_path):
    text = """Surv(s, t, e) ~ vary(z, day) + vary(log(u)) + s(day) + sex * race + I(age / 10) + `odd name`
        + strata(a, b) + strata(c) + frailty(clinic, variance = 0.5) + offset(log(n))"""
    model = Model.from_formula(text, censored="none", ties="efron")
    assert model == Model(
        entry="s",
        time="t",
        event="e",
        censored="none",
        ties="efron",
        varying=[Varying("z", "day"), Varying("log(u)")],
        fixed=[
            Smooth("day", penalized=True),
            "sex",
            "race",
            "I(age / 10)",
            "odd name",
            Interaction(["sex", "race"]),
        ],
        strata=["a", "b", "c"],
        frailty=Frailty("clinic", 0.5),
        offset="log(n)",
        derived=["log(u)", "I(age / 10)", "log(n)"],
    )
    (tmp_path / "expanded.toml").write_text(to_toml(model))
    (tmp_path / "formula.toml").write_text(f"formula = '''{text}'''\ncensored = 'none'\nties = 'efron'")
    assert [read_model_file(tmp_path / f"{each}.toml").model for each in ("expanded", "formula")] == [
        model
    ] * 2


@pytest.mark.parametrize(
    ("terms", "expected"),
    [
        ("a * b * c - a:b:c", ["a", "b", "c", "a:b", "a:c", "b:c"]),
        ("b:a + a + a:b", ["a", "b:a"]),
        ("(a + b + c)^2 - b:a", ["a", "b", "c", "a:c", "b:c"]),
        ("a / (b + c)", ["a", "a:b", "a:c"]),
        ("a + log(x) - log( x )", ["a"]),
        ("0 + a - 1", ["a"]),
        ("1", []),
        ("ph.ecog + x.1 + class + größe + `a:b`", ["ph.ecog", "x.1", "class", "größe", "a:b"]),
    ],
)
def test_operators_mean_what_they_do_in_r(terms, expected):
    assert names(terms) == expected


def test_the_outcome():
    model = Model.from_formula("Surv(time = s, time2 = t, event = status == 2) ~ x + cluster(id)")
    assert (model.entry, model.time, model.event, model.cluster) == ("s", "t", "status == 2", "id")
    assert Model.from_formula("Surv(event = e, time = t) ~ 1") == Model(time="t", event="e")


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("vary(z, x, size = 5)", Varying("z", "x", Spline(5), Spline(5))),
        ("vary(z, knots = c(7, 3), degree = 1)", Varying("z", None, Spline(degree=1, knots=[3, 7]))),
        ("vary(z, x, time_spline = FALSE, knots = 2)", Varying("z", "x", None, Spline(knots=[2]))),
        (
            "vary(z, x, time_size = 4, modifier_knots = 'even')",
            Varying("z", "x", Spline(4), Spline(knots="even")),
        ),
        ("vary(z, x, modifier_spline = Spline(3, degree = 2))", Varying("z", "x", Spline(), Spline(3, 2))),
        ("s(x, 10)", Smooth("x", Spline(10), True)),
        ("s(x, bounds = c(-1, 1e2), penalized = FALSE)", Smooth("x", Spline(bounds=(-1, 100)))),
        ("s(d, knots = c('2020-04-01'))", Smooth("d", Spline(knots=["2020-04-01"]), True)),
    ],
)
def test_extra_arguments_set_the_splines(term, expected):
    model = of(term)
    assert (*model.varying, *model.fixed) == (expected,)


def test_a_size_stays_open_unless_it_is_given():
    assert "size" not in to_toml(of("vary(z, x, degree = 2) + s(x)"))
    assert of("vary(z, x)", time_spline=Spline(4)).varying == (Varying("z", "x", Spline(4)),)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("a +", "an operator or a term is missing"),
        ("a b", "an operator or a term is missing"),
        ("(a + b", "brackets do not match"),
        ("a ~ b", "one ~"),
        (".", "cannot say \\."),
        ("age^2", "write I\\(age\\^2\\)"),
        ("age > 5", "Put an expression in I"),
        ("2 * a", "Put an expression in I"),
        ("lg(x)", "cannot call 'lg'.*Did you mean 'log'"),
        ("log(x, 2)", "takes one argument"),
        ("I(2)", "uses no column"),
        ("I(x + 'a')", "is not a number"),
        ("I(x < 'a')", "compare a column with text"),
        ("I(a < b < c)", "not allowed"),
        ("I(a + 1 %in% c(1))", "Write %in%"),
        ("vary(z) * a", "vary\\(…\\) cannot be part of an interaction"),
        ("vary(z, x, knots = c(1, 2))", "time_knots or modifier_knots"),
        ("vary(z, modifier_size = 5)", "no argument 'modifier_size'"),
        ("s(x, size = 2)", "must be a whole number from 4"),
        ("s(factor(x))", "is categorical"),
        ("strata(age > 5)", "takes a column's name"),
        ("cluster(a) + cluster(b)", "at most one cluster"),
        ("frailty(a, dist = 'gaussian')", "A frailty is gamma"),
        ("log(t)", "'t' is the outcome"),
        ("a$b", "backticks"),
        ("I(g == c('a', 'b'))", "Write %in%"),
        ("I(c(1, 2) != k)", "Write %in%"),
        ("I(day < c('2020-01-01', '2021-01-01'))", "compares with one value"),
        ("a + 1:b", "One side of : has no terms"),
        ("vary(z, factor(g))", "vary\\(I\\(z"),
    ],
)
def test_faults_are_named(terms, message):
    with pytest.raises(ModelError, match=message):
        of(terms)


@pytest.mark.parametrize(
    "text", ["t ~ x", "Surv(t) ~ x", "Surv(t / 7, e) ~ x", "~ x", "Surv(t, e)", "", None]
)
def test_a_faulty_outcome(text):
    with pytest.raises(ModelError, match="Surv"):
        Model.from_formula(text)


def test_nothing_is_said_twice():
    assert of("x", strata="g").strata == "g"
    for terms, arguments in (
        ("strata(g)", {"strata": "h"}),
        ("x", {"fixed": ["y"]}),
        ("offset(x)", {"offset": "y"}),
    ):
        with pytest.raises(ModelError, match="The formula sets"):
            of(terms, **arguments)


@pytest.mark.parametrize(
    "code",
    [
        "__import__('pathlib').Path('{}').touch()",
        "open('{}', 'w')",
        "I(open('{}', 'w'))",
        "I(x + eval('open(`{}`)'))",
        "{{open('{}', 'w')}}",
        "I((lambda: open('{}', 'w'))())",
        "I([open('{}', 'w') for x in y])",
        "I(x[open('{}', 'w')])",
        "log(**open('{}', 'w'))",
        "s(x, size = open('{}', 'w'))",
        "C(x, open('{}', 'w'))",
    ],
)
def test_nothing_is_executed(code, tmp_path, monkeypatch):
    """Neither from a formula, nor as the derived column of a model file or a saved fit."""
    code = code.format(tmp_path / "touched")
    of("warm")
    for name in ("eval", "exec"):
        monkeypatch.setattr(builtins, name, lambda *arguments, name=name: pytest.fail(name))
    with pytest.raises(ModelError):
        of(code)
    with pytest.raises(ModelError):
        model_from_dict({"time": "t", "event": "e", "fixed": [code], "derived": [code]})
    monkeypatch.undo()
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize(
    "terms",
    [
        "x" * 200_000,
        "(" * 5_000 + "x" + ")" * 5_000,
        "log(" * 30 + "x" + ")" * 30,
        "I(" + "-" * 5_000 + "x)",
        "I(" + " + ".join(["x"] * 5_000) + ")",
        " * ".join(f"x{each}" for each in range(40)),
        "(" + " + ".join(f"x{each}" for each in range(40)) + ")^9",
        "((a + b + c + d + f + g + h + i + j + k + l + m)^9)^9",
        " + ".join(f"x{each}" for each in range(9_000)),
    ],
    ids=range(9),
)
def test_large_formulas_are_refused_before_they_are_expanded(terms):
    with pytest.raises(ModelError, match="limit"):
        of(terms)


def test_a_thousand_terms_are_not_too_many():
    assert len(names(" + ".join(f"flag{each}" for each in range(1_000)))) == 1_000


def test_a_model_imports_nothing_heavy():
    code = "import sys, bvcr; bvcr.Model.from_formula('Surv(t, e) ~ I(x) * z'); print(*sys.modules)"
    modules = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert not {"pandas", "polars", "numpy"} & set(modules.split())
