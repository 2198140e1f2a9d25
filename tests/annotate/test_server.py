import pytest

from zoo.annotate.server import MAX_REQUEST_BYTES


@pytest.mark.parametrize("fault", [{"token": "wrong"}, {"Host": "maps.test"}, {"Origin": "http://localhost:1"}])
def test_only_its_own_page_is_answered(fault, start):
    page = start()
    assert page.server.server_address[0] == "127.0.0.1"
    for request in (("",), ("images",), ("image/0/0/0/0.png",), ("open", "{}")):
        assert (page.ask(*request)[0], page.ask(*request, **fault)[0]) == (200, 403)


def test_each_run_has_its_own_token(start):
    with start() as first:
        token = first.server.token
    assert start().ask("", token=token)[0] == 403


@pytest.mark.parametrize("route", ["../server.py", "a.tif", "image/2/0/0/0.png", "image/0/99/0/0.png", "accept"])
def test_it_serves_nothing_else(route, start):
    assert start().ask(route)[0] in (400, 404)


def test_bad_requests_are_explained_and_change_nothing(start):
    page = start()
    assert page.ask("mark", "{}", **{"Content-Length": str(MAX_REQUEST_BYTES + 1)})[0] == 413
    assert page.ask("state", "{}")[0] == 404
    for body in ("{", "[]", "{}", '{"points": [[NaN, 1]]}', '{"points": [[500, 1]]}', '{"pionts": []}', "[" * 10**5):
        assert page.ask("mark", body)[0] == 400
    assert "nothing to accept" in page.act("accept", 400, value=1)["error"]
    assert page.act("open")["marks"] == []


def test_an_old_address_is_explained_in_words(start):
    assert start().ask("", token="earlier", Accept="text/html")[1].startswith(b"This address is no longer valid")
