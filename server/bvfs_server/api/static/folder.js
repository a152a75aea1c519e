// Selecting rows, and fields that are ready for typing.

const form = document.querySelector("#selection");
if (form) {
  const boxes = [...document.querySelectorAll("td.box input")];
  const page = document.querySelector("[data-all]");
  const folder = form.querySelector("[data-total]");
  let last;

  const show = () => {
    const count = boxes.filter((box) => box.checked).length;
    page.checked = count === boxes.length;
    page.indeterminate = count > 0 && !page.checked;
    if (folder && !page.checked) folder.checked = false;
    const total = folder?.checked ? Number(folder.dataset.total) : count;
    form.querySelector("output").textContent = `${total.toLocaleString()} selected`;
  };
  const set = (some, checked) => {
    for (const box of some) box.checked = checked;
    show();
  };

  boxes.forEach((box, index) => {
    box.onclick = ({ shiftKey }) => {
      const other = shiftKey ? last ?? index : index;
      last = index;
      set(boxes.slice(Math.min(index, other), Math.max(index, other) + 1), box.checked);
    };
  });
  page.hidden = false;
  page.onclick = () => set(boxes, page.checked);
  if (folder) folder.onclick = () => set(boxes, true);
  form.onreset = () => set(boxes, false);
  addEventListener("pageshow", show); // Back brings the ticks back.
  show();
}

for (const menu of document.querySelectorAll(".prompt")) {
  menu.ontoggle = () => menu.open && menu.querySelector("label input").focus();
}

// Typing replaces a file's name, and leaves its ending.
const name = document.querySelector("[data-stem][autofocus]");
name?.setSelectionRange(0, name.value.lastIndexOf(".") > 0 ? name.value.lastIndexOf(".") : 999);
