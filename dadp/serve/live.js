// Fetches the page anew, and swaps in the parts that have changed. What the reader has opened,
// scrolled or selected stays as it is.
"use strict";
const PAUSE_MS = 1000, PATIENCE_MS = 10000;
const live = document.getElementById("live"), lost = document.getElementById("lost");
const served = new Map([...live.children].map(part => [part.id, part.outerHTML]));

function swap(old, part) {
  const pairs = selector => {
    const fresh = part.querySelectorAll(selector);
    return [...old.querySelectorAll(selector)].map((was, k) => [was, fresh[k]]).filter(pair => pair[1]);
  };
  for (const [was, is] of pairs("details")) is.open = was.open;
  const scrolled = pairs(".scroll").map(([was, is]) => [is, was.scrollLeft, was.scrollTop]);
  const focused = pairs("summary, a, .scroll").find(([was]) => was === document.activeElement);
  old.replaceWith(part);
  for (const [box, left, top] of scrolled) box.scrollTo(left, top);
  focused?.[1].focus({preventScroll: true});
}

function show(page) {
  const parts = [...page.getElementById("live").children], selection = getSelection();
  document.title = page.title;
  const ids = parts.map(part => part.id);
  for (const old of [...live.children]) if (!ids.includes(old.id)) old.remove();
  for (const [place, part] of parts.entries()) {
    const old = document.getElementById(part.id), html = part.outerHTML;
    if (!old) {
      served.set(part.id, html);
      live.insertBefore(part, live.children[place] ?? null);
      continue;
    }
    // The party's state must never be out of date, selected or not.
    const held = part.id !== "party" && !selection.isCollapsed && selection.containsNode(old, true);
    if (html === served.get(part.id) || held) continue;
    served.set(part.id, html);
    swap(old, part);
  }
}

async function update() {
  try {
    const answer = await fetch(location.pathname, {signal: AbortSignal.timeout(PATIENCE_MS)});
    if (!answer.ok) throw new Error(answer.statusText);
    show(new DOMParser().parseFromString(await answer.text(), "text/html"));
    lost.hidden = true;
  } catch {
    lost.hidden = false;
  }
  setTimeout(update, PAUSE_MS);
}
setTimeout(update, PAUSE_MS);
