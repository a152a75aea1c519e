// Takes over the upload form: choosing and dropping, progress, and waiting out a lost connection.

import { send, takeNext } from "./sending.js";

const LISTED_REFUSALS = 100;
const LONGEST_PAUSE_MS = 30_000;

const form = document.querySelector("form.upload");
const [panel, veil] = [".uploading", ".dropping"].map((each) => form.querySelector(each));
const [title, bar, figures, trouble, signIn, resume, cancel] = [
  "[role=status]", "progress", "[data-figures]", "[role=alert]", "a", "[data-resume]", "[data-cancel]",
].map((each) => panel.querySelector(each));
const { home, target } = form.dataset;
const isFolder = form.elements.file.multiple;
const batch = crypto.getRandomValues(new Uint32Array(4)).join("-");
const stopping = new AbortController();

const queue = [];
const listings = []; // Of drops. The upload must not end, and leave the page, before they are queued.
const tally = { first: "", saved: 0, replaced: 0, count: 0, refusals: [], bytes: 0, sentBytes: 0 };
let isRunning = false;
let isSignedOut = false;

function addressOf(page) {
  if (page === "upload-cancel") return `${home}/${page}`;
  const address = new URL(form.getAttribute("action").replace(`${home}/upload/`, `${home}/${page}/`), location);
  address.searchParams.set("batch", batch);
  return address;
}

function showProgress(onTheWay) {
  const done = Math.min(tally.sentBytes + onTheWay, tally.bytes);
  const mebibytes = (bytes) => (bytes / 2 ** 20).toLocaleString(undefined, { maximumFractionDigits: 1 });
  bar.value = tally.bytes ? done / tally.bytes : 0;
  const settled = tally.saved + tally.refusals.length;
  figures.textContent = `${settled} of ${tally.count} done, ${mebibytes(done)} of ${mebibytes(tally.bytes)} MiB`;
}

function request(page, fields, before) {
  const body = new FormData();
  for (const field of [["proof", form.elements.proof.value], ...fields]) body.append(...field);
  return new Promise((resolve) => {
    const xhr = new XMLHttpRequest();
    const abort = () => xhr.abort();
    xhr.open("POST", addressOf(page));
    xhr.setRequestHeader("Accept", "application/json");
    xhr.responseType = "json";
    if (before !== undefined) xhr.upload.onprogress = ({ loaded }) => showProgress(before + loaded);
    xhr.onloadend = () => {
      stopping.signal.removeEventListener("abort", abort);
      resolve(xhr);
    };
    stopping.signal.addEventListener("abort", abort);
    xhr.send(body);
  });
}

/** Until Resume or Cancel is pressed, the network is back, or `ms` have passed. */
async function pause(text, ms) {
  trouble.textContent = text;
  trouble.hidden = resume.hidden = false;
  await new Promise((go) => {
    resume.onclick = window.ononline = stopping.signal.onabort = go;
    if (ms) setTimeout(go, ms);
  });
  trouble.hidden = resume.hidden = signIn.hidden = true;
}

/** A new sign-in has a new proof. Tells whether there is one. */
async function renewProof() {
  const text = await fetch(`${home}/files/`).then((answer) => answer.text(), () => "");
  const proof = new DOMParser().parseFromString(text, "text/html").querySelector(".top [name=proof]");
  const isNew = proof && proof.value !== form.elements.proof.value;
  if (isNew) for (const field of document.getElementsByName("proof")) field.value = proof.value;
  return isNew;
}

async function post(page, fields, before) {
  for (let ms = 1000; ; ms = Math.min(2 * ms, LONGEST_PAUSE_MS)) {
    const isLast = stopping.signal.aborted;
    if (page !== "upload-cancel") stopping.signal.throwIfAborted();
    const { status, response, responseURL } = await request(page, fields, before);
    isSignedOut = responseURL.includes("/sign-in?");
    if (status === 200 && response || isLast) return response;
    if (stopping.signal.aborted || status < 429 && status && await renewProof()) continue;
    if (isSignedOut) {
      signIn.hidden = false;
      await pause("Your sign-in has ended. Sign in again in another tab, and then resume here.");
    } else if (status && status < 429) {
      const told = [response?.cause, response?.next_step].filter(Boolean).join(". ");
      throw new Error(told || `The upload was refused on its way, with status ${status}`);
    } else {
      const why = response?.cause ?? (status ? "The server cannot take it just now" : "The connection is lost");
      await pause(`${why}. The upload will go on by itself.`, ms);
    }
  }
}

async function run() {
  isRunning = true;
  panel.hidden = false;
  let reason;
  try {
    while (queue.length || listings.length) {
      if (!queue.length) {
        title.textContent = "Looking through what was dropped";
        await listings.shift();
        continue;
      }
      const items = takeNext(queue);
      title.textContent = `Uploading ${items[0].name}`;
      showProgress(0);
      for (const [at, { refusal, replaced }] of (await send(items, post, `${home} ${target}`)).entries()) {
        tally.sentBytes += items[at].file.size;
        if (refusal) tally.refusals.push(refusal);
        else if (++tally.saved === 1) tally.first = items[at].name;
        if (replaced) tally.replaced++;
      }
    }
  } catch (error) {
    reason = stopping.signal.aborted ? "You cancelled the rest." : `The rest: ${error.message}.`;
  }
  isRunning = false;
  finish(reason);
}

/** The server words the outcome, and shows the folder as it is now. */
function finish(reason) {
  const { first, saved, replaced, count, refusals } = tally;
  if (!count) return location.reload();
  if (isSignedOut) {
    title.textContent = `Uploaded ${saved} of ${count}.`;
    cancel.textContent = "Close";
    cancel.onclick = () => location.reload();
    return;
  }
  const lines = [...refusals.slice(0, LISTED_REFUSALS - 1), ...(reason ? [reason] : [])];
  const told = Object.assign(document.createElement("form"), { method: "post", action: addressOf("uploaded") });
  const fields = { proof: form.elements.proof.value, first, saved, replaced, left: count - saved };
  for (const [name, value] of [...Object.entries(fields), ...lines.map((line) => ["refusal", line])]) {
    told.append(Object.assign(document.createElement("input"), { type: "hidden", name, value }));
  }
  document.body.appendChild(told).submit();
}

function add(items) {
  for (const item of items) {
    queue.push(item);
    tally.count++;
    tally.bytes += item.file.size;
  }
  if (queue.length && !isRunning) run();
}

const UNREADABLE = { size: 0, arrayBuffer: () => Promise.reject() };

/** An empty folder is sent as a name that ends in a slash. */
async function* walk(entry) {
  const name = entry.fullPath.slice(1);
  if (entry.isFile) return yield { name, file: await new Promise((got) => entry.file(got, () => got(UNREADABLE))) };
  const reader = entry.createReader();
  for (let isEmpty = true; ; isEmpty = false) {
    const entries = await new Promise((got) => reader.readEntries(got, () => got(null)));
    if (!entries || isEmpty && !entries.length) yield { name: `${name}/`, file: entries ? new Blob() : UNREADABLE };
    if (!entries?.length) return;
    for (const each of entries) yield* walk(each);
  }
}

async function list(dropped) {
  const items = [];
  for (const [entry, file] of dropped) {
    for await (const item of entry ? walk(entry) : [{ name: file.name, file }]) {
      stopping.signal.throwIfAborted();
      items.push(item);
    }
  }
  return items;
}

for (const button of form.querySelectorAll("[data-choose]")) {
  button.onclick = () => {
    const chooser = document.createElement("input");
    Object.assign(chooser, { type: "file", multiple: isFolder, webkitdirectory: button.dataset.choose === "folder" });
    chooser.onchange = () => add([...chooser.files].map((file) => ({ name: file.webkitRelativePath || file.name, file })));
    chooser.click();
  };
}

// A picture that is dragged within the page counts as a file too.
let isOwnDrag = false;
addEventListener("dragstart", () => { isOwnDrag = true; });
addEventListener("dragend", () => { isOwnDrag = false; });
const hasFiles = (event) => !isOwnDrag && event.dataTransfer.types.includes("Files");
addEventListener("dragover", (event) => {
  if (!hasFiles(event)) return;
  event.preventDefault();
  veil.hidden = false;
});
addEventListener("dragleave", (event) => { veil.hidden ||= !event.relatedTarget; });
addEventListener("drop", (event) => {
  if (!hasFiles(event)) return;
  event.preventDefault();
  veil.hidden = true;
  // The browser takes these away at the first pause.
  const dropped = [...event.dataTransfer.items].filter((item) => item.kind === "file")
    .map((item) => [item.webkitGetAsEntry(), item.getAsFile()]);
  if (!dropped.length) return;
  if (!isFolder && (dropped.length > 1 || dropped[0][0]?.isDirectory)) {
    return alert("Drop one file here, as the new version. To add files, open their folder.");
  }
  listings.push(list(dropped).then(add));
  if (!isRunning) run();
});

cancel.onclick = () => stopping.abort();
addEventListener("beforeunload", (event) => { if (isRunning) event.preventDefault(); });
