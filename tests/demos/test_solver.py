import re

from demos import solver


def test_every_way_that_newton_fails_is_covered(capsys, caplog):
    caplog.set_level("WARNING", "ftguard")  # undoes, afterwards, the level that the demo sets
    solver.main()
    output = capsys.readouterr().out
    for symptom, root in [("diverged", "1.0000"), ("cycled", "-1.7692"), ("hung", "0.5510")]:
        assert re.search(f"{symptom}.* bisection +{root}", output)
    assert re.search(r"converged +Newton +1\.2880", output)
