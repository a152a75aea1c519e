// What every page gains from a script. Each page can be read without it.

const TIME = new Intl.DateTimeFormat(undefined, { dateStyle: "medium", timeStyle: "short" });
const FULL_TIME = new Intl.DateTimeFormat(undefined, { dateStyle: "full", timeStyle: "long" });

for (const time of document.querySelectorAll("time[datetime]")) {
  const moment = new Date(time.dateTime);
  if (isNaN(moment)) continue;
  time.textContent = TIME.format(moment);
  time.title = FULL_TIME.format(moment);
}

// A time that is typed into a form is the reader's own.
for (const field of document.querySelectorAll("input[name=zone]")) {
  field.value = TIME.resolvedOptions().timeZone;
}

// The second half of a double click may land on the next page, or in a menu that the first opened.
addEventListener("click", (event) => {
  if (event.detail > 1 && event.target.closest("form[method=post] button, .menu")) {
    event.preventDefault();
  }
}, true);

const openMenus = () => document.querySelectorAll(".menu[open]");
for (const kind of ["click", "focusin"]) {
  addEventListener(kind, ({ target }) => {
    for (const menu of openMenus()) menu.open = menu.contains(target);
  });
}
addEventListener("keydown", ({ key }) => {
  if (key !== "Escape") return;
  for (const menu of openMenus()) {
    menu.open = false;
    menu.querySelector("summary").focus();
  }
});

// Browsers give the clipboard only to pages that came by HTTPS. One click selects the text anyway.
for (const button of navigator.clipboard ? document.querySelectorAll("[data-copy]") : []) {
  button.hidden = false;
  button.onclick = async () => {
    await navigator.clipboard.writeText(button.previousElementSibling.textContent);
    button.textContent = "Copied";
  };
}

// A reload or a bookmark does not repeat a notice, unless that holds something to copy.
const here = new URL(location);
if (here.searchParams.has("notice") && !document.querySelector(".notice .copyable")) {
  here.searchParams.delete("notice");
  history.replaceState(null, "", here);
}

if (document.querySelector("[data-film]")) import("./films.js");
