"""As much of the Hugging Face Hub as its client needs to publish and to download, on loopback."""

import base64
import hashlib
import json
import re
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

TOKEN = "hf_onlyForTheStandIn"


class Hub(ThreadingHTTPServer):
    """`repos` maps each id to its commits, from the oldest: each one's hash → its files' contents."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.repos, self.private, self.large_files = {}, set(), {}
        self.status, self.damaged_downloads, self.cuts_downloads = None, 0, False


class _Handler(BaseHTTPRequestHandler):
    def answer(self):
        hub, path = self.server, self.path.partition("?")[0]
        self.body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.is_known = self.headers.get("Authorization") == f"Bearer {TOKEN}"
        if hub.status:
            return self.send(hub.status)
        if self.command == "POST" and not self.is_known:
            return self.send(401, **{"X-Error-Message": "Invalid credentials in Authorization header"})
        for pattern, route in _ROUTES.items():
            if found := re.fullmatch(pattern, path):
                repo = found.groupdict().get("repo")
                if repo and (repo not in hub.repos or (repo in hub.private and not self.is_known)):
                    return self.send(404 if self.is_known else 401, **{"X-Error-Code": "RepoNotFound"})
                return route(self, **found.groupdict())
        return self.send(404)

    do_GET = do_HEAD = do_POST = do_PUT = answer

    def send(self, status, content=None, **headers):
        body = content if isinstance(content, bytes) else json.dumps(content or {}).encode()
        self.send_response(status)
        for name, value in ({"Content-Length": len(body)} | headers).items():
            self.send_header(name, str(value))
        self.end_headers()
        self.wfile.write(body * (self.command != "HEAD"))

    def log_message(self, *_):
        pass

    def create(self):
        asked = json.loads(self.body)
        repo = f"{asked['organization']}/{asked['name']}"
        is_new = repo not in self.server.repos
        if is_new and (asked.get("private") or asked.get("visibility") == "private"):
            self.server.private.add(repo)
        self.server.repos.setdefault(repo, {})
        self.send(200 if is_new else 409, {"url": f"{self.server.url}/{repo}"})

    def validate(self):
        is_valid = "license: mine" not in json.loads(self.body)["content"]
        self.send(200) if is_valid else self.send(400, {"errors": [{"message": '"license" must be one of [mit]'}]})

    def info(self, repo):
        self.send(200, {"id": repo, "private": repo in self.server.private})

    def preupload(self, repo):
        files = [{"path": own["path"], "shouldIgnore": False} for own in json.loads(self.body)["files"]]
        modes = [own | {"uploadMode": "lfs" if own["path"].endswith("safetensors") else "regular"} for own in files]
        self.send(200, {"files": modes})

    def batch(self, repo):
        places = [(own, {"href": f"{self.server.url}/lfs/{own['oid']}"}) for own in json.loads(self.body)["objects"]]
        self.send(200, {"objects": [own | {"actions": {"upload": place}} for own, place in places]})

    def upload(self, oid):
        self.server.large_files[hashlib.sha256(self.body).hexdigest()] = self.body
        self.send(200)

    def commit(self, repo):
        commits, files = self.server.repos[repo], {}
        for value in (json.loads(line)["value"] for line in self.body.splitlines()[1:]):
            is_large = "oid" in value
            files[value["path"]] = (
                self.server.large_files[value["oid"]] if is_large else base64.b64decode(value["content"])
            )
        name = hashlib.sha1(f"{repo}{len(commits)}".encode()).hexdigest()
        commits[name] = files
        self.send(200, {"commitUrl": f"{self.server.url}/{repo}/commit/{name}", "commitOid": name})

    def resolve(self, repo, revision, name):
        hub, commits = self.server, self.server.repos[repo]
        commit = list(commits)[-1] if revision == "main" else revision
        if commit not in commits or name not in commits[commit]:
            return self.send(404, **{"X-Error-Code": "EntryNotFound" if commit in commits else "RevisionNotFound"})
        content = commits[commit][name]
        headers = {"X-Repo-Commit": commit, "ETag": hashlib.sha256(content).hexdigest(), "Content-Length": len(content)}
        if self.command == "GET" and name.endswith("safetensors"):
            content = content[::-1] if hub.damaged_downloads > 0 else b"" if hub.cuts_downloads else content
            hub.damaged_downloads -= 1
        return self.send(200, content, **headers)


_REPO = r"(?P<repo>[^/]+/[^/]+)"
_ROUTES = {
    "/api/repos/create": _Handler.create,
    "/api/validate-yaml": _Handler.validate,
    f"/api/models/{_REPO}": _Handler.info,
    f"/api/models/{_REPO}/preupload/main": _Handler.preupload,
    f"/api/models/{_REPO}/commit/main": _Handler.commit,
    rf"/{_REPO}\.git/info/lfs/objects/batch": _Handler.batch,
    r"/lfs/(?P<oid>\w+)": _Handler.upload,
    f"/{_REPO}/resolve/(?P<revision>[^/]+)/(?P<name>.+)": _Handler.resolve,
}
