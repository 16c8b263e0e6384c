"""The VNN-LIB reader against direct evaluation of the formula, and what it refuses."""

import gzip
import itertools
import math
import operator
from fractions import Fraction

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import kan_pwa_plugin as kp
from kan_pwa_plugin.network.nodes import Input, Layer, Linear
from kan_pwa_plugin.properties.cases import Cases
from kan_pwa_plugin.properties.vnnlib import parse_property, read_property
from kan_pwa_plugin.properties.vnnlib.assignment import assignment_lines, read_assignment
from kan_pwa_plugin.properties.vnnlib.formula import holds
from kan_pwa_plugin.properties.vnnlib.writer import to_text

NAMES = ("X_0", "X_1", "Y_0", "Y_1")
HEAD = "".join(f"(declare-const {name} Real)" for name in NAMES) + "\n"
BOX = ("and", ("<=", "-1", "X_0", "1"), ("<=", "-1", "X_1", "1"))
HEAD_2 = "(vnnlib-version <2.0>)(declare-network f (declare-input A float32 [1, 2])(declare-output B real [2]))\n"
NAMES_2 = dict(zip(NAMES, ("A[0,0]", "A[0, 1]", "B[0]", "B [1]"), strict=True))
ORDERS = {"<=": operator.le, "<": operator.lt, ">=": operator.ge, ">": operator.gt, "=": operator.eq, "==": operator.eq}
#: Tenths and thirds, so that points fall on boundaries that float64 cannot place.
POINTS = list(itertools.product(map(Fraction, ("-1", "0", "0.1", "1/3", "1", "2")), repeat=2))
#: y = (x0 + x1, x0 − 2 x1).
WEIGHT = torch.tensor([[1.0, 1.0], [1.0, -2.0]], dtype=torch.float64)
NETWORK = kp.Network((Input((2,)), Layer(torch.zeros(2, dtype=torch.float64), (Linear(0, WEIGHT),))))

constants = st.sampled_from(["0", "1", "-1.0", "0.1", "1e-1", "+.2", "3.", ("-", "1"), ("/", "1", "3")])
terms = st.recursive(
    st.sampled_from(NAMES) | st.sampled_from(NAMES) | constants,
    lambda inner: (
        st.tuples(st.sampled_from("+-"), inner)
        | st.tuples(st.sampled_from("+-"), inner, inner)
        | st.tuples(st.sampled_from("+-"), inner, inner, inner)
        | st.tuples(st.just("*"), constants, inner)
        | st.tuples(st.sampled_from("*/"), inner, st.sampled_from(["-3", "0.7"]))
    ),
    max_leaves=3,
)
comparisons = st.sampled_from([*ORDERS, "!=", "distinct"])
formulas = st.recursive(
    st.tuples(comparisons, terms, terms) | st.tuples(comparisons, terms, terms, terms),
    lambda inner: (
        st.tuples(st.just("not"), inner)
        | st.tuples(st.sampled_from(["and", "or", "=>"]), inner, inner)
        | st.tuples(st.sampled_from(["and", "or", "=>"]), inner, inner, st.sampled_from(["true", "false"]) | inner)
    ),
    max_leaves=4,
)


def text(tree, names):
    return names.get(tree, tree) if isinstance(tree, str) else f"({' '.join(text(part, names) for part in tree)})"


def evaluate(tree, values):
    if isinstance(tree, str):
        return values[tree] if tree in values else tree == "true" if tree.isalpha() else Fraction(tree)
    name, parts = tree[0], [evaluate(part, values) for part in tree[1:]]
    if name in ORDERS:
        return all(ORDERS[name](a, b) for a, b in itertools.pairwise(parts))
    return {
        "+": lambda: sum(parts),
        "-": lambda: parts[0] - sum(parts[1:]) if parts[1:] else -parts[0],
        "*": lambda: math.prod(parts),
        "/": lambda: parts[0] / parts[1],
        "and": lambda: all(parts),
        "or": lambda: any(parts),
        "not": lambda: not parts[0],
        "=>": lambda: parts[-1] or not all(parts[:-1]),
    }.get(name, lambda: len(set(parts)) == len(parts))()


def in_case(case, x, y):
    rows = zip(torch.cat([case.on_inputs, case.on_outputs], 1).tolist(), case.limit.tolist(), strict=True)
    sides = zip(case.box.lower[0].tolist(), x, case.box.upper[0].tolist(), strict=True)
    return all(low <= value <= high for low, value, high in sides) and all(
        sum(map(operator.mul, map(Fraction, row), (*x, *y))) <= limit for row, limit in rows
    )


@settings(max_examples=150)
@given(st.lists(formulas, min_size=1, max_size=2), st.integers(0, 2), st.booleans())
def test_reading_expanding_rounding_and_writing_agree_with_the_formula(assertions, place, second):
    assertions.insert(place, BOX)
    body = "".join(f"(assert {text(tree, NAMES_2 if second else {})})" for tree in assertions)
    query = parse_property((HEAD_2 if second else HEAD) + body)
    cases = Cases(query, NETWORK)
    rounded, written = list(cases), None
    if rounded:
        written = parse_property(to_text(cases.disjuncts, *cases.hull.tolist(), 2))
    for x in POINTS:
        y = x[0] + x[1], x[0] - 2 * x[1]
        truth = all(evaluate(tree, dict(zip(NAMES, x + y, strict=True))) for tree in assertions)
        assert holds(query.formula, x, y) == truth
        members = [
            all(holds(atom, x, y) for sides in (*each.box.values(), *each.rows.values()) for atom in sides if atom)
            for each in cases.disjuncts
        ]
        assert any(members) == truth
        assert all(in_case(case, x, y) for case in itertools.compress(rounded, members))
        assert not truth or holds(written.formula, x, y)


def test_a_box_does_not_leak_into_the_next_disjunct():
    body = "(assert (or (<= 0 X_0 1)(<= 2 X_0 3)))(assert (= X_1 5))(assert (>= Y_0 7))"
    first, second = Cases(parse_property(HEAD + body), NETWORK)
    assert [side.tolist() for case in (first, second) for side in case.box] == [[[0, 5]], [[1, 5]], [[2, 5]], [[3, 5]]]
    assert first.limit.tolist() == second.limit.tolist() == [-7]


def test_bounds_that_follow_from_linear_constraints():
    query = parse_property(HEAD + "(assert (and (>= X_0 0) (<= X_1 0) (<= (- X_0 (* 2 X_1)) 1)))")
    assert Cases(query, NETWORK).hull.tolist() == [[0, -0.5], [1, 0]]


def test_files_as_people_save_them(tmp_path):
    clean = HEAD + f"(assert {text(BOX, {})})\n(assert (>= Y_0 -0.5)) ; größer (\n(check-sat)\n"
    windows = clean.replace("\n", "\r\n").replace("-0.5", "−5E-1")
    for data in (gzip.compress(clean.encode()), clean.encode("cp1252"), *map(windows.encode, ("utf-16", "utf-8-sig"))):
        (tmp_path / "p").write_bytes(data)
        assert read_property(tmp_path / "p").formula == parse_property(clean).formula


def test_a_sum_written_two_terms_at_a_time_has_no_depth():
    nested = parse_property(HEAD + "(assert (<= " + "(+ Y_0 " * 999 + "Y_0" + ")" * 999 + " 1))")
    assert nested.formula == parse_property(HEAD + "(assert (<= Y_0 0.001))").formula


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "declares no inputs"),
        (HEAD + "(assert (<= X_0 1)", "line 2.*never closed"),
        (HEAD + "(assert (<= X_0 1)))", "line 2.*outside"),
        (HEAD + "\n(assert (<= X_0 0,5))", "line 3.*decimal points"),
        (HEAD + "(assert (<= X_2 1))", "'X_2' is neither"),
        (HEAD + "(assert (<= X_0 inf))", "'inf' is neither"),
        (HEAD + "(assert (<= X_0 1) (<= X_1 1))", "one condition"),
        (HEAD + "(assert (<= (* X_0 X_1) 1))", "not linear"),
        (HEAD + "(assert (<= (/ X_0 0) 1))", "zero"),
        (HEAD + "(assert (<= X_0 1e999999999))", "exponent"),
        (HEAD + "(assert (<= X_0 (*" + " 1e400" * 99 + ")))", "bits"),
        (HEAD + "(assert " + "(not " * 5000, "nesting"),
        (HEAD + "(assert (or (<= Y_0 1) (<= Y_1 1)))" * 60, "100,000 disjuncts"),
        (HEAD + "(assert (<= 0 X_0 1))(assert (<= X_1 1))", "X_1 no lower bound"),
        (HEAD + "(check-sat)(assert false)", "after the end"),
        (HEAD + "(push)", "'push'"),
        (HEAD + HEAD, "twice"),
        ("(declare-const X_1 Real)", "not X_0"),
        ("(declare-const X_0 Int)", "must read"),
        (HEAD_2 + "(assert (<= A[0,2] 1))", "not an element"),
        (HEAD_2 + "(assert (<= A[0,0] 1))", r"A\[0,0\] no lower"),
        (HEAD_2 + HEAD_2, "each declared once"),
        (HEAD_2.replace("2.0", "3.0"), "versions"),
        (HEAD_2.replace("float32", "int64"), "int64"),
        (HEAD_2.replace("declare-output", "declare-hidden"), "hidden"),
    ],
    ids=lambda value: value[-30:],
)
def test_refusals(content, message):
    with pytest.raises(kp.InputError, match=message):
        parse_property(content).disjuncts()


def test_the_deepest_nesting_allowed_is_read():
    body = "(assert " + "(or (<= Y_0 1) (and (<= Y_1 2) " * 98 + "true" + "))" * 98 + f")(assert {text(BOX, {})})"
    assert len(parse_property(HEAD + body).disjuncts()) == 99


@pytest.mark.parametrize("head", [HEAD, HEAD_2])
def test_counterexamples_read_back(tmp_path, head):
    lines = assignment_lines(parse_property(head), [0.1, -2e-9], [3.0, 4.0])
    (tmp_path / "c").write_text("\n".join(["sat", *lines]))
    assert read_assignment(tmp_path / "c") == [0.1, -2e-9]


@pytest.mark.parametrize("content", ["unsat", "((X_1 0))", "((X_0 0)(X_0 1))", "((X_0 nan))", "((X_0 1)(X_1 0."])
def test_bad_counterexamples(tmp_path, content):
    (tmp_path / "c").write_text(content)
    with pytest.raises(kp.InputError):
        read_assignment(tmp_path / "c")
