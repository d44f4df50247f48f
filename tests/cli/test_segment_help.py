from click.testing import CliRunner

from tilegraph.cli import cli
from tilegraph.steps.objects.measure import ObjectParams
from tilegraph.workflow.checking import flag
from tilegraph.workflow.recipe import steps_of


def test_every_parameter_of_the_recipe_is_listed_under_its_step():
    text = CliRunner().invoke(cli, ["segment", "--help"]).output
    for name, step in steps_of("slide").items():
        section = text.partition(f"[{name}]:")[2].partition("\n\n")[0]
        for key in step.params.model_fields.keys() - ObjectParams.model_fields.keys():
            assert f"{flag(key)} " in section, (name, key)
