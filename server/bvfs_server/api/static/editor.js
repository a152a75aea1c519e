// What is typed outlives a reload and a broken connection, until the file's page is seen again.

const MOST_BYTES = 1_000_000; // The server reads no longer form.
const form = document.querySelector(".editor");
const { text, etag } = form.elements;
let isUnsaved = "unsaved" in text.dataset;

const key = `draft of ${location.pathname}`;
const draft = JSON.parse(sessionStorage.getItem(key));
if (!isUnsaved && draft && draft.text !== text.value) {
  [text.value, etag.value, isUnsaved] = [draft.text, draft.etag, true];
  form.querySelector("[data-restored]").hidden = false;
}

function keep() {
  const size = new URLSearchParams({ text: text.value.replaceAll("\n", "\r\n") }).toString().length;
  text.setCustomValidity(size > MOST_BYTES ? "This is too long to save here. Upload it as a file." : "");
  if (size > MOST_BYTES) return;
  sessionStorage.setItem(key, JSON.stringify({ text: text.value, etag: etag.value }));
}
if (isUnsaved) keep();
text.addEventListener("input", () => {
  isUnsaved = true;
  keep();
});

form.addEventListener("submit", () => (isUnsaved = false));
addEventListener("beforeunload", (event) => isUnsaved && event.preventDefault());
addEventListener("keydown", (event) => {
  if (event.key !== "s" || !(event.ctrlKey || event.metaKey)) return;
  event.preventDefault();
  form.requestSubmit();
});
