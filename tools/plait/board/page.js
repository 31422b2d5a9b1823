// Fetches the page again, and says so when that fails.
async function refresh() {
  try {
    const reply = await fetch(location.pathname, { signal: AbortSignal.timeout(20000) });
    const next = new DOMParser().parseFromString(await reply.text(), "text/html");
    if (getSelection().isCollapsed) {
      document.querySelector("main").replaceChildren(...next.querySelector("main").childNodes);
      document.title = next.title;
    }
    document.body.classList.remove("stale");
  } catch {
    document.body.classList.add("stale");
  }
  setTimeout(refresh, document.body.dataset.every);
}
setTimeout(refresh, document.body.dataset.every);
