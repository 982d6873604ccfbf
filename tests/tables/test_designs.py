import pytest

from optdesign.design import Design
from optdesign.errors import InputError
from optdesign.files.tables import write_table

APPROXIMATE = Design({"x": [0, 1.5]}, [0.25, 0.75])
EXACT = Design({"x": [0, 1.5]}, counts=[1, 3])


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "design.csv").write_text(content)
        return Design.read(tmp_path / "design.csv", **options)

    return read


@pytest.mark.parametrize("factors", [None, ["x"]])
@pytest.mark.parametrize(
    ("content", "design"),
    [
        ("x,weight\n0,0.25\n1.5,0.75", APPROXIMATE),
        ("x;W\n0;0,25\n1,5;0,75", APPROXIMATE),
        ("x,Proportion\n0,25%\n1.5,75 %", APPROXIMATE),
        ("x,Weight (%)\n0,25\n1.5,75", APPROXIMATE),
        ("x,weights\n0,1\n1.5,3\n2,0", APPROXIMATE),
        ("run,x,weight\n1,0,0.25\n2,1.5,0.75", APPROXIMATE),
        ('"","x","w"\n"1",0,0.25\n"2",1.5,0.75', APPROXIMATE),
        ("x,N\n0,1\n1.5,3", EXACT),
        ("run,x,replicates\n1,0,1\n2,1.5,3", EXACT),
        ("x,weight,n\n0,0.25,1\n1.5,0.75,3", EXACT),
        ("x\n0\n1.5\n1.5\n1.5", EXACT),
        ("Run,x\n1,0\n2,1.5\n3,1.5\n4,1.5", EXACT),
    ],
)
def test_usual_spellings(read, content, design, factors):
    assert read(content, factors=factors) == design


def test_rounded_weights_are_normalised(read):
    design = read("x,w\n" + "".join(f"{i},0.13\n" for i in range(8)))
    assert design.weights == pytest.approx([1 / 8] * 8)


def test_responses_and_notes_are_ignored(read):
    sheet = "run,X,weight,notes\n1,0,71.5,3\n2,1.5,80.1,4?\n3,1.5,,\n4,1.5,66,spilt"
    assert read(sheet, factors=["x"]) == EXACT


def test_a_factor_may_have_the_name_of_a_count(read):
    design = read("n,w\n10,2\n20,3", factors=["n", "w"])
    assert design == Design({"n": [10, 20], "w": [2, 3]})


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".xlsx"])
@pytest.mark.parametrize("name", ["x", "weight", "count", "run", "w", "n", "percent"])
def test_what_a_design_writes_reads_back(tmp_path, suffix, name):
    file = tmp_path / f"design{suffix}"
    points = {name: [-1 / 3, 2.0], "lot": ["=A1", "b"]}
    exact = Design(points, counts=[1, 2])
    write_table(exact.to_frame(), file)
    assert Design.read(file) == exact
    approximate = Design(points, [0.25, 0.75])
    write_table(approximate.to_frame(), file)
    assert Design.read(file, factors=list(points)) == approximate
    write_table(exact.runs(), file)
    runs = Design.read(file, factors=list(points)).to_frame()
    assert runs.sort_values(name, ignore_index=True).equals(exact.to_frame())


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x,weight\n0,0.25\n1,0.5", "column 'weight': the weights sum to 0.75"),
        ("x,weight\n0,25%\n1,50%", "sum to 75%"),
        ("x,weight\n0,1.5\n1,-0.5", "row 3, column 'weight'"),
        ("x,weight\n0,half\n1,half", "row 2, column 'weight'"),
        ("x,weight\n0,1\n1,", "row 3, column 'weight'.*missing"),
        ("x,weight\n0,0.5\n,0.5", "row 3, column 'x'.*missing"),
        ("x,count\n0,2\n1,2.5", "row 3, column 'count'.*whole number"),
        ("x,count\n0,0\n1,0", "every value is 0"),
        ("x,weight,count\n0,0.5,1\n1,0.5,3", "row 2, column 'weight'.*disagrees"),
        ("x,reps,replicates\n0,1,2", "could both be"),
        ("run,x,count\n1,0,17\n2,1,4", "replicates, a response or a factor"),
        ("weight\n0.5\n0.5", "no column for a factor"),
    ],
)
def test_errors(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["patients", "Freq", "Sample size", "size", "frequency"])
def test_the_usual_names_of_counts(read, name):
    assert read(f"x,{name}\n0,1\n1.5,3", factors=["x"]) == EXACT


@pytest.mark.filterwarnings("error")
def test_a_usual_name_of_counts_may_mean_something_else(read):
    assert read("x,patients\n0,1\n1.5,3") == EXACT
    assert list(read("x,size\n0,1\n1.5,3").points) == ["x", "size"]
    assert read("x,animals\n0,rat\n1.5,mouse", factors=["x"]).counts.tolist() == [1, 1]
    assert read("x,size\n0,7\n1.5,8\n1.5,9\n1.5,9", factors=["x"]) == EXACT
    assert read("run,x,y\n1,0,0.3\n2,1.5,7.1", factors=["x"]).counts.tolist() == [1, 1]


def test_doubtful_readings_warn(read):
    with pytest.warns(UserWarning, match="one run.*'mice' are ignored.*'replicates'"):
        assert read("x,mice\n0,30\n25,5", factors=["x"]).counts.tolist() == [1, 1]
    with pytest.warns(UserWarning, match="body weights"):
        assert read("x,weight\n0,200\n1.5,600") == APPROXIMATE


@pytest.mark.parametrize("cell", ["NA", "5 or 6"])
def test_counts_are_never_said_to_be_text(read, cell):
    with pytest.raises(InputError, match="row 3, column 'patients'") as error:
        read(f"x,patients\n0,30\n25,{cell}")
    assert "text=" not in str(error.value)


@pytest.mark.parametrize("group", ["2", "late"])
def test_a_group_whose_rows_disagree_is_named_as_it_was_typed(tmp_path, group):
    file = tmp_path / "schedules.csv"
    file.write_text(f"group,sample,t,dose,subjects\n{group},1,1,50,8\n{group},2,4,60,8\n")
    with pytest.raises(InputError, match=f"group {group} differ in 'dose'"):
        Design.read(file)


@pytest.mark.parametrize("heading", ["share_of_subjects", "Share of subjects", "share.of.subjects"])
@pytest.mark.parametrize(("few", "many"), [("0.25", "0.75"), ("25%", "75 %")])
def test_the_shares_of_schedules_are_read_as_people_type_them(tmp_path, heading, few, many):
    file = tmp_path / "schedules.csv"
    file.write_text(f"group,sample,t,{heading}\n1,1,2,{few}\n1,2,8,{few}\n2,1,24,{many}\n")
    design = Design.read(file)
    assert design.points["t"].tolist() == [(2, 8), (24,)]
    assert design.weights.tolist() == [0.25, 0.75]


@pytest.mark.parametrize("name", ["run", "Run", "run order"])
def test_a_factor_that_is_named_like_run_numbers_is_read_back(name, tmp_path):
    design = Design({name: [1, 2], "z": [3, 4]}, counts=[2, 1])
    design.write(tmp_path / "design.csv")
    assert Design.read(tmp_path / "design.csv") == design


def test_a_gap_in_a_profile_is_no_opt_out(read):
    sheet = "set,alternative,price,brand\n1,1,1,a\n1,2,2,b\n1,3,,\n2,1,{},a\n2,2,4,b\n2,3,,\n"
    assert read(sheet.format(3)).points["price"].tolist() == [(1, 2), (3, 4)]
    with pytest.raises(InputError, match="row 5, column 'price': the value is missing"):
        read(sheet.format(""))
