from pathlib import Path

import pytest

import optdesign as od
from optdesign.errors import InputError
from optdesign.files.problem_files import read_problem_file

MODEL = '[model]\nmean = "vmax * s / (km + s)"\nfactors = ["s"]\n'
REGION = "[region]\ns = { interval = [0, 200] }\n"
THETA = "[theta]\nvmax = 75\nkm = 125\n"
ENZYME = MODEL + REGION
EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8", **tables):
        for name, table in tables.items():
            (tmp_path / f"{name}.csv").write_text(table)
        (tmp_path / "p.toml").write_bytes(text.encode(encoding))
        return read_problem_file(tmp_path / "p.toml")

    return read


@pytest.mark.parametrize("file", sorted(EXAMPLES.glob("*.toml")), ids=lambda file: file.stem)
def test_the_examples_solve(file):
    found = read_problem_file(file)
    assert found.problem.solve(**found.options).converged


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_encodings_and_line_ends(read, encoding):
    text = ("# µ\n" + ENZYME + THETA).replace("\n", "\r\n")
    assert read(text, encoding).problem.theta == {"vmax": 75, "km": 125}


def test_a_code_page_outside_a_comment_is_refused(read):
    with pytest.raises(InputError, match="UTF-8"):
        read(ENZYME.replace("km", "µ"), "cp1252")


def test_a_catalogue_model_takes_its_options(read):
    problem = read('[model]\nname = "polynomial"\ndegree = 3\n[region]\nx = [0, 1, 2, 3]').problem
    assert problem.model == od.models.polynomial(degree=3)
    assert problem.region.factors["x"] == od.Levels([0, 1, 2, 3])


def test_tables_are_found_beside_the_file(read, tmp_path):
    text = """
        existing = { file = "made.csv", decimal = "," }
        [model]
        formula = "x + lot"
        family = "poisson"
        [region]
        candidates = { file = "points.csv", text = ["lot"] }
        constraints = ["x <= 1"]
        [theta.minimax]
        scenarios = "cases.csv"
    """
    found = read(
        text,
        made="X;Lot;y\n0,500;03;7\n",
        points="x,lot\n0,01\n1,01\n0,02\n2,02\n",
        cases="intercept,lot[T.02],lot[T.03],X\n0,1,1,2\n",
    )
    assert found.problem.existing == od.Design({"x": [0.5], "lot": ["03"]})
    assert found.problem.theta.box["x"].tolist() == [2]
    assert found.problem.region.constraints == ("x <= 1",)
    assert set(found.inputs) == set(tmp_path.iterdir())


def test_boxes(read):
    box = "vmax = 75\nkm = [100, 150]\n"
    hurwicz = read(f"{ENZYME}[theta.hurwicz]\noptimism = 0.3\n{box}").problem.theta
    assert (hurwicz.box, hurwicz.optimism) == ({"vmax": 75, "km": (100, 150)}, 0.3)
    assert type(read(f"{ENZYME}[theta.regret]\n{box}").problem.theta) is od.Regret


def test_priors(read):
    def prior(text, **tables):
        return read(f"{ENZYME}[theta.bayes]\n{text}", **tables).problem.theta

    named = prior('vmax = [50, 100]\nkm = { distribution = "gamma", a = 25, scale = 5 }').prior
    assert (named["vmax"].mean(), named["km"].mean()) == (75, 125)
    joint = 'parameters = ["km", "vmax"], mean = [125, 75], covariance = [[4, 1], [1, 9]]'
    assert prior(f"multivariate_normal = {{ {joint} }}").prior["km", "vmax"].cov[1, 1] == 9
    draws = prior('draws = "d.csv"', d="Vmax,Km,Weight\n70,100,1\n80,150,3\n")
    assert draws.weights.tolist() == [1, 3]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ('"e"', "E"),
        ('{ name = "c", target = "vmax / km" }', od.criteria.C("vmax / km")),
        ('{ name = "L", targets = ["km", [1, 0]] }', od.criteria.L(["km", [1, 0]])),
        ('{ name = "Ds", targets = ["km"] }', od.criteria.Ds(["km"])),
        ('{ name = "Phi", p = 2 }', od.criteria.Phi(2)),
        ('{ name = "G", region = { s = [9, 20, 300] } }', od.criteria.G({"s": [9, 20, 300]})),
        (
            '{ name = "compound", parts = [{weight = 1, name = "D"}, {weight = 3, name = "I"}] }',
            od.criteria.Compound([(1, "D"), (3, "I")]),
        ),
    ],
)
def test_criteria(read, text, expected):
    problem, design = (
        read(f"criterion = {text}\n{ENZYME}{THETA}").problem,
        od.Design({"s": [9, 99]}),
    )
    same = od.Problem(problem.model, problem.region, problem.theta, criterion=expected)
    assert problem.loss(design) == same.loss(design)


def test_options_for_solve(read):
    found = read(f'{ENZYME}{THETA}[solve]\nsupport = 2\nmethod = {{ name = "PSO", size = 9 }}')
    assert found.options == {"support": 2, "method": od.swarm.PSO(size=9)}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "needs the key 'model'"),
        (ENZYME, r"fill in a table \[theta\]"),
        (f"criteria = 'A'\n{ENZYME}{THETA}", "Did you mean 'criterion'"),
        (f"{ENZYME}{THETA}criterion = 'A'", "top of the file"),
        (f"{MODEL}famly = 'poisson'\n{REGION}", "Did you mean 'family'"),
        (f"{MODEL}formula = 's'\n{REGION}", "just one of"),
        (f"model = 'michaelis'\n{REGION}", "Did you mean 'michaelis_menten'"),
        (f"{MODEL}[region]\ns = [0, 200]", r"interval = \[0, 200\].*levels = \[0, 200\]"),
        (f"{MODEL}[region]\ns = (0, 200)", r"line 5(.|\n)*s = \(0, 200\)"),
        (f"{MODEL}[region]\ns = {{ interval = [5, 1] }}", "lower end before"),
        (f"{MODEL}[region]\ns = '0-200'", "in quotes"),
        (f"{MODEL}[region]\ncandidates = 'none.csv'", "none.csv"),
        (f"{ENZYME}[theta]\nvmax = 75\nkm = [1, 2]", r"\[theta.minimax\]"),
        (f"{ENZYME}[theta.regrett]\nvmax = 75", "Did you mean 'regret'"),
        (f"{ENZYME}[theta.hurwicz]\nvmax = 75\nkm = 1", "needs an optimism"),
        (f"{ENZYME}[theta.bayes]\nvmax = 1\nkm.distribution = 'normal'", "Did you mean 'norm'"),
        (
            f"{ENZYME}[theta.bayes]\nvmax = 1\nkm = {{ distribution = 'norm', sd = 1 }}",
            "loc, scale",
        ),
        (f"{ENZYME}[theta]\nvmax = 1\nkm = {10**30}", "too long"),
        (f"{ENZYME}{THETA}[solve]\nseeds = 1", "Did you mean 'seed'"),
    ],
    ids=lambda text: text[-20:],
)
def test_mistakes_are_named(read, text, cause):
    with pytest.raises(InputError, match=f"p.toml(.|\n)*{cause}"):
        read(text)


def test_a_population_with_an_empty_list_of_errors_is_refused(read):
    with pytest.raises(InputError, match="needs a dict of variances for each of y; got 0"):
        read(ENZYME + THETA + "[population]\nrandom = { km = 0.1 }\nerror = []\n")


TRIAL = (
    '[model]\nformula = "arm + sex"\n[region]\narm = ["a", "b"]\n[structure]\nunits = "who.csv"\n'
)


def test_an_empty_cell_of_the_units_is_named_with_its_file(read):
    with pytest.raises(InputError, match=r"who\.csv") as caught:
        read(TRIAL, who="id,Sex\n1,f\n2,\n3,m\n4,f\n")
    assert "Sex" in str(caught.value)
    assert "nan" not in str(caught.value)


def test_the_units_may_have_empty_cells_that_the_model_does_not_read(read):
    problem = read(TRIAL, who="note,sex\n,f\nlate,m\n,m\n,f\n").problem
    assert len(problem.structure.table) == 4
