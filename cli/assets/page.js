// Keeps the page live. The server writes all markup; this only copies what has changed.

const PAUSE_MS = 1000;
const PATIENCE_MS = 5000;

/**
 * Makes `old` like `fresh`, leaving what is the same, so that a selection or a picture stays.
 * @param {ChildNode} old
 * @param {ChildNode} fresh
 * @returns {void}
 */
function update(old, fresh) {
  if (old.isEqualNode(fresh)) {
    return;
  }
  if (!old.cloneNode().isEqualNode(fresh.cloneNode())) {
    old.replaceWith(fresh);
    return;
  }
  const [olds, freshes] = [[...old.childNodes], [...fresh.childNodes]];
  freshes.forEach((child, at) => {
    const twin = olds[at];
    twin ? update(twin, child) : old.appendChild(child);
  });
  for (const surplus of olds.slice(freshes.length)) {
    surplus.remove();
  }
}

/** @returns {Promise<string>} What is wrong, if anything is. */
async function refresh() {
  const response = await fetch(location.pathname, { signal: AbortSignal.timeout(PATIENCE_MS) });
  if (response.status === 404) {
    return "This channel is no longer listed.";
  }
  const page = new DOMParser().parseFromString(await response.text(), "text/html");
  const [old, fresh] = [document.querySelector("main"), page.querySelector("main")];
  if (!old || !fresh) {
    return "The directory is busy. This is out of date.";
  }
  update(old, fresh);
  return "";
}

/** @returns {Promise<void>} */
async function follow() {
  if (!document.hidden) {
    const trouble = await refresh().catch(() => "The directory does not answer. This is out of date.");
    document.getElementById("stale")?.replaceChildren(trouble);
  }
  setTimeout(follow, PAUSE_MS);
}

setTimeout(follow, PAUSE_MS);
