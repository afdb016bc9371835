"""As much of W&B's server as a run needs, on loopback."""

import gzip
import json
import threading
from collections import defaultdict
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

ENTITY = "lab"


@dataclass
class Run:
    """`files` holds the lines of each streamed file by their number, as W&B's server does."""

    files: dict = field(default_factory=lambda: defaultdict(dict))
    exit_codes: list = field(default_factory=list)
    exists: bool = False

    @property
    def history(self):
        return [json.loads(line) for _, line in sorted(self.files["wandb-history.jsonl"].items())]

    def logged(self, key):
        return [row[key] for row in self.history if key in row]


class Server(ThreadingHTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.runs = defaultdict(Run)
        self.refuses = False

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()

    def graphql(self, query, variables):
        project = {"name": variables.get("project"), "entity": {"name": ENTITY}}
        if "upsertBucket" in query:
            name = variables["name"] or variables["id"]
            self.runs[name].exists = True
            bucket = {"id": name, "name": name, "displayName": variables.get("displayName")}
            return {"upsertBucket": {"bucket": {**bucket, "project": project}, "inserted": True}}
        if "RunResumeStatus" in query:
            return {"model": {"id": "1", **project, "bucket": self.status(variables["name"])}}
        if "createRunFiles" in query:
            upload = f"{self.url}/upload"
            files = [{"name": name, "uploadUrl": upload} for name in variables["files"]]
            return {"createRunFiles": {"runID": "1", "uploadHeaders": [], "files": files}}
        if "createArtifact" in query:
            artifact = {"id": "1", "state": "COMMITTED", "artifactSequence": {}}
            return {"createArtifact": {"artifact": artifact}}
        if "viewer" in query:
            teams = {"edges": []}
            return {"viewer": {"id": "1", "entity": ENTITY, "username": ENTITY, "teams": teams}}
        return {"project": None}

    def status(self, name):
        if name not in self.runs or not self.runs[name].exists:
            return None
        history = self.runs[name].history
        return {
            **{"id": name, "name": name, "config": "{}", "summaryMetrics": "{}", "tags": []},
            **{"historyLineCount": len(history), "eventsLineCount": 0, "logLineCount": 0},
            "historyTail": json.dumps([json.dumps(row) for row in history[-1:]]),
            "eventsTail": "[]",
            "wandbConfig": '{"t": 1}',
        }

    def stream(self, name, message):
        run = self.runs[name]
        for file, chunk in (message.get("files") or {}).items():
            run.files[file].update(enumerate(chunk["content"], chunk["offset"]))
        if message.get("complete"):
            run.exit_codes.append(message.get("exitcode"))


class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        if self.headers.get("Content-Encoding") == "gzip":
            body = gzip.decompress(body)
        answer = {}
        if self.path == "/graphql":
            message = json.loads(body)
            answer = {"data": self.server.graphql(message["query"], message.get("variables") or {})}
        elif self.path.endswith("/file_stream"):
            self.server.stream(self.path.split("/")[-2], json.loads(body))
        content = json.dumps(answer).encode()
        self.send_response(401 if self.server.refuses else 200)
        self.send_header("Content-Length", str(len(content)))
        self.end_headers()
        self.wfile.write(content)

    do_PUT = do_GET = do_POST

    def log_message(self, *_):
        pass
