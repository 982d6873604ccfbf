import pytest

from optdesign.app import jobs, starts

SOURCE = starts.start(starts.FIRST)


@pytest.mark.parametrize(("job", "more"), [(jobs.fit, ()), (jobs.plan_next, (6,))])
def test_advice_on_reading_a_sheet_names_the_field_of_the_page(tmp_path, job, more):
    (sheet := tmp_path / "runs.csv").write_text("s,speed\n50,21\n50,22\n200,46\n200,47\n")
    error = jobs.answer(job, SOURCE, [sheet], {}, *more).error
    assert "“speed” in the field “Column of the response”" in error
    assert "response=" not in error


def test_advice_that_the_page_cannot_follow_is_left_out(tmp_path):
    (sheet := tmp_path / "design.csv").write_text('s\n"1,500"\n"2,500"\n')
    error = jobs.answer(jobs.judge, SOURCE, sheet).error
    assert "1,500" in error
    assert "decimal=" not in error
