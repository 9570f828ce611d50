// Asks for the page's content once a second, and says so plainly when no answer comes.
"use strict";

const page = document.getElementById("now");
const lost = document.getElementById("lost");
const icon = document.querySelector("link[rel=icon]");
let answeredAt = Date.now();

// Change only what differs, so that a selection, a tooltip or a scrolled list stays as it is.
function update(old, fresh) {
  if (old.isEqualNode(fresh)) return;
  const children = [...fresh.childNodes];
  const isAlike = old.cloneNode().isEqualNode(fresh.cloneNode());
  if (isAlike && old.childNodes.length === children.length) {
    [...old.childNodes].forEach((child, place) => update(child, children[place]));
  } else {
    old.replaceWith(fresh);
  }
}

// The tab shows the verdict too, for whoever has another one in front.
function showVerdict() {
  const silentS = Math.round((Date.now() - answeredAt) / 1000);
  const isLost = silentS > 3;
  lost.hidden = !isLost;
  lost.querySelector("span").textContent = silentS < 120 ? `${silentS} s` : `${Math.round(silentS / 60)} min`;
  page.classList.toggle("lost", isLost);
  const headline = isLost ? lost : page.querySelector(".headline");
  document.title = `${page.querySelector("h1").textContent} · ${headline.textContent.trim()}`;
  const colour = getComputedStyle(headline).getPropertyValue("--tone");
  const dot = `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 2 2"><circle cx="1" cy="1" r="1" fill="${colour}"/></svg>`;
  const address = `data:image/svg+xml,${encodeURIComponent(dot)}`;
  if (icon.href !== address) icon.href = address;
}

async function refresh() {
  try {
    const answer = await fetch("now", { signal: AbortSignal.timeout(5000) });
    if (!answer.ok) throw new Error(answer.statusText);
    const fresh = new DOMParser().parseFromString(await answer.text(), "text/html");
    update(page.firstElementChild, fresh.body.firstElementChild);
    answeredAt = Date.now();
    showVerdict();
  } catch {
    // The banner tells of it, once it has lasted.
  }
  setTimeout(refresh, 1000);
}

showVerdict();
setInterval(showVerdict, 1000);
setTimeout(refresh, 1000);
