import pytest


@pytest.fixture(scope="session")
def exported(tmp_path_factory):
    """A folder with the shipped models for 500 Hz and for their band, and the search for the same
    array.
    """
    from sfd_keras.cli.main import main

    folder = tmp_path_factory.mktemp("export") / "with a space"
    main(["export", str(folder), "--models", str(folder.parent)])
    main(["export", str(folder), "--method", "gridless", "--band", "150:800"])
    main(["export", str(folder), "--band", "100:900", "--sources", "2"])
    main(["export", str(folder), "--band", "100:900", "--sources", "auto"])
    return folder
