"""The web pages, without a browser."""

import re
from contextlib import contextmanager

import httpx
from markupsafe import Markup

PLAN = "# Launch plan\n\nShip on {}.\n\n- Write the manual\n- Tell the customers\n"


def proof_in(page):
    return re.search(r'name="proof" value="(\w+)"', page)[1]


class Form(httpx.Client):
    """A client that keeps cookies, and sends the proof that forms carry."""

    def __init__(self, url):
        super().__init__(base_url=url, headers={"Accept": "text/html"}, timeout=60, trust_env=False)
        self.proof = ""

    def load(self, url):
        self.proof = proof_in(self.get(url).text)

    def submit(self, url, files=None, headers=None, **fields):
        return self.post(url, data={"proof": self.proof, **fields}, files=files, headers=headers)

    def follow(self, answer):
        """The page to which a form's answer leads, with its notice."""
        return self.get(answer.headers["location"])


@contextmanager
def signed_in(url, token):
    with Form(url) as form:
        form.load("/sign-in")
        assert form.submit("/sign-in", token=token).status_code == 303
        form.load("/sign-in")
        yield form


def text_of(page):
    """What its main part says."""
    return Markup(page.text.partition("<main")[2].partition(">")[2]).striptags()


def picks_on(form, address):
    """What selects each name on a folder's page."""
    boxes = re.findall(r'value="(\w{40})" aria-label="Select (.*?)"', form.get(address).text)
    return {name: pick for pick, name in boxes}
