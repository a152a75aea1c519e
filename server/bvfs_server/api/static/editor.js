// What is typed outlives a reload and a broken connection, until the file's page is seen again.

const MOST_BYTES = 1_000_000; // The server reads no longer form.
const form = document.querySelector(".editor");
const { text, etag } = form.elements;
let isUnsaved = "unsaved" in text.dataset;

const draft = JSON.parse(sessionStorage.getItem("draft"));
if (!isUnsaved && draft?.page === location.pathname && draft.text !== text.value) {
  [text.value, etag.value, isUnsaved] = [draft.text, draft.etag, true];
  form.querySelector("[data-restored]").hidden = false;
}

function keep() {
  const size = new URLSearchParams({ text: text.value.replaceAll("\n", "\r\n") }).toString().length;
  text.setCustomValidity(size > MOST_BYTES ? "This is too long to save here. Upload it as a file." : "");
  if (size > MOST_BYTES) return;
  const kept = { page: location.pathname, text: text.value, etag: etag.value };
  sessionStorage.setItem("draft", JSON.stringify(kept));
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
