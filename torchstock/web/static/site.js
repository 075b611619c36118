// The grids of keys, the editor's line numbers, and following jobs. The server makes all the pages.
"use strict";

const all = (selector, within = document) => [...within.querySelectorAll(selector)];
const NO_KEY = -1;
const COLOURS = 10;
const LINE_HEIGHT = 20; // as in site.css

// Forms with changes that are not saved. Leaving the page, or sending another form, asks first.
const unsaved = new Set();

function markUnsaved(form) {
  unsaved.add(form);
  for (const place of all("[data-unsaved]", form)) place.textContent = "There are unsaved changes.";
}

function setUpGrid(grid) {
  const cells = all("button.cell", grid);
  const emptier = grid.querySelector("[data-empty]");
  const keyOf = (cell) => Number(cell.previousElementSibling.value);
  const freshKey = () => Math.max(...cells.map(keyOf)) + 1;
  let chosen = null;

  function paint() {
    for (const cell of cells) {
      const key = keyOf(cell);
      cell.textContent = key === NO_KEY ? "–" : key;
      cell.dataset.group = key === NO_KEY ? "none" : key % COLOURS;
      cell.classList.toggle("edited", key !== Number(cell.dataset.saved));
      cell.setAttribute("aria-pressed", cell === chosen);
      cell.setAttribute("aria-label", `${cell.dataset.about}: ${key === NO_KEY ? "no parameter" : "group " + key}`);
    }
    if (emptier) emptier.disabled = chosen === null;
  }

  function assign(cell, key) {
    if (key !== keyOf(cell)) markUnsaved(cell.form);
    cell.previousElementSibling.value = key;
    chosen = null;
  }

  function click(cell) {
    const isAlone = keyOf(cell) !== NO_KEY && cells.filter((each) => keyOf(each) === keyOf(cell)).length === 1;
    if (chosen === null) {
      chosen = cell;
    } else if (chosen === cell) {
      assign(cell, isAlone ? keyOf(cell) : freshKey());
    } else {
      if (keyOf(chosen) === NO_KEY) chosen.previousElementSibling.value = freshKey();
      assign(cell, keyOf(chosen));
    }
  }

  function neighbour(cell, key) {
    const step = key === "ArrowLeft" || key === "ArrowUp" ? -1 : 1;
    if (key === "ArrowLeft" || key === "ArrowRight") return cells[cells.indexOf(cell) + step];
    const row = cell.closest("tbody").rows[cell.closest("tr").sectionRowIndex + step];
    const distance = (other) => Math.abs(other.parentElement.cellIndex - cell.parentElement.cellIndex);
    return row && all("button.cell", row).sort((a, b) => distance(a) - distance(b))[0];
  }

  for (const cell of cells) {
    // A grid is one stop for Tab, and the arrow keys move within it.
    cell.tabIndex = cell === cells[0] ? 0 : -1;
    cell.addEventListener("focus", () => cells.forEach((each) => (each.tabIndex = each === cell ? 0 : -1)));
    cell.addEventListener("click", () => {
      click(cell);
      paint();
    });
    cell.addEventListener("keydown", (event) => {
      if (event.key.startsWith("Arrow")) neighbour(cell, event.key)?.focus();
      else if (event.key === "Escape") chosen = null;
      else if (emptier && (event.key === "Delete" || event.key === "Backspace")) assign(cell, NO_KEY);
      else return;
      event.preventDefault();
      paint();
    });
  }
  emptier?.addEventListener("click", () => {
    chosen.focus();
    assign(chosen, NO_KEY);
    paint();
  });
  paint();
}

function setUpEditor(editor) {
  const area = editor.querySelector("textarea");
  const gutter = editor.querySelector(".gutter");
  const marked = editor.dataset.marked.split(",").map(Number);

  function numberLines() {
    const count = area.value.split("\n").length;
    area.rows = Math.max(count + 1, 8);
    while (gutter.childElementCount > count) gutter.lastChild.remove();
    for (let line = gutter.childElementCount + 1; line <= count; line++) {
      const label = gutter.appendChild(document.createElement("div"));
      label.textContent = line;
      label.classList.toggle("marked", marked.includes(line));
    }
  }

  // The caret is put at the line's start. Were the line selected, the next key would wipe it.
  function goToLine() {
    const line = Number(/^#L(\d+)$/.exec(location.hash)?.[1]);
    if (!line) return;
    const start = area.value.split("\n").slice(0, line - 1).reduce((sum, text) => sum + text.length + 1, 0);
    area.focus({ preventScroll: true });
    area.setSelectionRange(start, start);
    editor.scrollTop = (line - 4) * LINE_HEIGHT;
  }

  area.addEventListener("input", numberLines);
  addEventListener("hashchange", goToLine);
  numberLines();
  goToLine();
}

const main = document.querySelector("main");
const shown = new Map(all("[data-live]").map((part) => [part.id, part.innerHTML]));
const LEAVING_MS = 3000; // the page's own save, or a request that its leaving breaks off, is no reason to warn
let isFollowing = false;
let quietUntil = 0;

// A button that is replaced must not send the keyboard back to the top of the page.
function focusWithin(part) {
  part.tabIndex = -1;
  (part.querySelector("a, button") ?? part).focus({ preventScroll: true });
}

// One warning at a time stands at the top. An empty text removes it.
function warn(text) {
  const earlier = document.getElementById("news");
  if (earlier?.textContent === text) return;
  earlier?.remove();
  if (!text || Date.now() < quietUntil) return;
  const note = Object.assign(document.createElement("p"), { id: "news", className: "note warning", textContent: text });
  note.setAttribute("role", "alert");
  main.prepend(note);
}

function putInNews(page) {
  const news = page.querySelector("main").dataset;
  main.dataset.version = news.version;
  warn(news.head === main.dataset.head ? "" : "The files have changed since this page was opened. Reload it.");
  for (const part of all("[data-live]", page)) {
    const place = document.getElementById(part.id);
    if (!place || shown.get(part.id) === part.innerHTML) continue;
    shown.set(part.id, part.innerHTML);
    const hadFocus = place.contains(document.activeElement);
    place.replaceChildren(...part.childNodes);
    if (hadFocus) focusWithin(place);
  }
}

// Fetch the page again and put in the parts that have changed, and go on while a job is under way.
// The server holds each request until there is news, or for a second.
async function followJobs() {
  if (isFollowing) return;
  isFollowing = true;
  do {
    const query = new URLSearchParams(location.search);
    query.set("after", main.dataset.version);
    try {
      const response = await fetch(`${main.dataset.news}?${query}`, { redirect: "manual" });
      if (!response.ok) {
        warn("This page no longer follows its jobs. Reload it, or after a restart open the server's address again.");
        break;
      }
      putInNews(new DOMParser().parseFromString(await response.text(), "text/html"));
    } catch {
      warn("The server does not answer. What was saved is safe, and jobs go on once it is started again.");
      await new Promise((resolve) => setTimeout(resolve, 3000));
    }
  } while (document.querySelector("[data-busy]"));
  isFollowing = false;
}

function setUpForm(form) {
  if ("edited" in form.dataset) form.addEventListener("input", () => markUnsaved(form));
  const chooser = form.querySelector("input[type=file]");
  chooser?.addEventListener("change", () => {
    const megabytes = [...chooser.files].reduce((sum, file) => sum + file.size, 0) / 1e6;
    const isOver = megabytes > Number(form.dataset.limit);
    chooser.setCustomValidity(isOver ? `This is over the limit of ${Number(form.dataset.limit)} MB.` : "");
  });
}

// Typing in a conflict's editor chooses the edited text, which would otherwise be dropped.
function setUpChooser(editor) {
  const choice = editor.closest("fieldset").querySelector(`input[value=${editor.dataset.chooses}]`);
  editor.addEventListener("input", () => (choice.checked = true));
}

function rememberPlace({ target: form, submitter }) {
  unsaved.delete(form);
  const part = form.closest("[data-live]");
  if (!part && !("stay" in form.dataset)) return;
  const place = { path: location.pathname, top: scrollY, focus: (part ?? submitter)?.id };
  sessionStorage.setItem("place", JSON.stringify(place));
}

// After trying a setting, the page is where it was, unless there is a fault to read at its top.
function returnToPlace() {
  const place = JSON.parse(sessionStorage.getItem("place"));
  sessionStorage.removeItem("place");
  if (place?.path !== location.pathname || document.querySelector("main > .note.bad")) return;
  scrollTo(0, place.top);
  const element = document.getElementById(place.focus);
  if (element?.matches("[data-live]")) focusWithin(element);
  else element?.focus({ preventScroll: true });
}

all(".keys").forEach(setUpGrid);
all(".editor").forEach(setUpEditor);
all("form").forEach(setUpForm);
all("[data-chooses]").forEach(setUpChooser);
addEventListener("submit", rememberPlace);
all("[data-back]").forEach((button) => button.addEventListener("click", () => history.back()));
addEventListener("beforeunload", (event) => {
  quietUntil = Date.now() + LEAVING_MS;
  if (unsaved.size) event.preventDefault();
});
returnToPlace();
if (document.querySelector("[data-busy]")) followJobs();
// Another tab or program may have made this page's results out of date meanwhile.
if (main.dataset.news) addEventListener("focus", followJobs);
