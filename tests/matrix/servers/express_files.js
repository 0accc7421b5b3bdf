// express.static on the current folder, with a line of JSON in `log` for each request.
const express = require("express");
const fs = require("fs");
const path = require("path");

const settings = JSON.parse(process.argv[2]);
const app = express().set("env", "test"); // which prints no stack for a 416

app.use((request, response, next) => {
  response.on("close", () => {
    const sent = request.method === "HEAD" ? 0 : response.get("Content-Length") || 0;
    const line = [request.method, request.originalUrl, response.statusCode, sent];
    const headers = settings.logged.map((name) => request.get(name));
    fs.appendFileSync("log", JSON.stringify([...line, ...headers]) + "\n");
  });
  next();
});
const setHeaders = (response, file) => response.set(settings.terms[path.parse(file).name]);
app.use(express.static(".", { cacheControl: false, setHeaders }));
app.listen(settings.port, "127.0.0.1", () => fs.writeFileSync("ready", ""));
