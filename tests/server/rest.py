"""The REST routes, by path, as a script would call them."""


def ok(response):
    assert response.is_success, response.text
    return response.json() if response.content else None


class Rest:
    def __init__(self, http):
        self.http = http

    def ask(self, method, action, path, *, node="root", json=None, headers=None, **query):
        url = f"/v1/nodes/{node}/{action}".rstrip("/")
        return self.http.request(
            method, url, params={"path": path, **query}, json=json, headers=headers
        )

    def put(self, path, data, **headers):
        return ok(self.http.put(f"/v1/content/{path}", content=data, headers=headers))

    def read(self, path, **query):
        return self.ask("GET", "content", path, **query).raise_for_status().content

    def items(self, action, path="", **query):
        """Those of every page."""
        page = ok(self.ask("GET", action, path, **query))
        rest = self.items(action, path, **query | {"cursor": page["next"]}) if page["next"] else []
        return page["items"] + rest

    def names(self, path="", **query):
        return [item["name"] for item in self.items("children", path, **query)]

    def trashed(self, path="", **query):
        return [item["node"]["path"] for item in self.items("trash", path, **query)]

    def activities(self, path="", **query):
        """Those of every page."""
        page = ok(self.http.get("/v1/activities", params={"path": path, **query}))
        rest = self.activities(path, **query | {"cursor": page["next"]}) if page["next"] else []
        return page["items"] + rest

    def undo(self, activity, **terms):
        return self.http.post(f"/v1/activities/{activity}/undo", json=terms or None)
