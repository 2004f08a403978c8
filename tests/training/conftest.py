import pytest
from lightning import Trainer


@pytest.fixture
def make_trainer(tmp_path):
    def make(**options):
        quiet = {"enable_progress_bar": False, "enable_model_summary": False, "logger": False}
        quiet |= {"enable_checkpointing": "callbacks" in options, "accelerator": "cpu"}
        return Trainer(default_root_dir=tmp_path, **quiet | options)

    return make
