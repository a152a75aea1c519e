import pytest


@pytest.fixture(params=["pushing first", "pulling first"])
def arrive(request):
    """Lets the first device reach the server first."""

    async def arrive(first, second):
        await first.sync()
        if request.param == "pulling first":
            await second.commits.settle(open_files=False)
            await second.pull()

    return arrive
