// A file's page says why, when the browser cannot draw or play the file.

for (const element of document.querySelectorAll("[data-may-fail]")) {
  const fail = () => {
    element.parentElement.hidden = true;
    element.parentElement.nextElementSibling.hidden = false;
  };
  element.addEventListener("error", fail);
  if (element.error) fail();
  element.decode?.().catch(fail);
}

// The arrow keys leaf through a folder, unless a control or a wide text has them.
addEventListener("keydown", (event) => {
  const way = { ArrowLeft: "prev", ArrowRight: "next" }[event.key];
  const isPlain = !(event.altKey || event.ctrlKey || event.metaKey || event.shiftKey);
  if (way && isPlain && event.target === document.body) {
    document.querySelector(`.neighbours [rel=${way}]`)?.click();
  }
});

// Whoever is back here has saved their edit of this file, or given it up.
for (const link of document.querySelectorAll(".actions a")) {
  sessionStorage.removeItem(`draft of ${link.pathname}`);
}
