// Requests, and the login that changes need.

const dialog = document.querySelector("#login");
const button = document.querySelector("#user");
let session = {};

async function request(path, options) {
  let response;
  try {
    response = await fetch(`api/${path}`, options);
  } catch {
    throw new Error(options ? "The console did not answer; this may or may not have happened" : "The console did not answer");
  }
  if (!response.ok) throw Object.assign(new Error(await response.text()), { status: response.status });
  return response.json();
}

export const get = (path, parameters = {}) => request(`${path}?${new URLSearchParams(parameters)}`);

const post = (path, body) => request(path, { method: "POST", body: JSON.stringify(body) });

export async function change(path, body) {
  try {
    return await post(path, body);
  } catch (error) {
    if (error.status !== 401) throw error;
    show(await get("session"));
    if (!session.logins) throw new Error("This console has no users, so it can only show things");
    if (!(await logIn())) throw new Error("Not sent: you are not logged in");
    return post(path, body);
  }
}

export const put = (ioc, pv, value) => change("put", { ioc, pv, value });

export async function refreshSession() {
  show(await get("session").catch(() => session));
}

function show(state) {
  session = state;
  button.hidden = !session.logins;
  button.textContent = session.user ? `Log out ${session.user}` : "Log in";
}

function logIn() {
  dialog.querySelector(".note").textContent = "";
  dialog.showModal();
  return new Promise((resolve) => dialog.addEventListener("close", () => resolve(Boolean(session.user)), { once: true }));
}

dialog.querySelector("form").addEventListener("submit", async (event) => {
  event.preventDefault();
  try {
    show(await post("login", Object.fromEntries(new FormData(event.target))));
    event.target.reset();
    dialog.close();
  } catch (error) {
    dialog.querySelector(".note").textContent = `✕ ${error.message}`;
  }
});
dialog.querySelector("[value=cancel]").addEventListener("click", () => dialog.close());
button.addEventListener("click", async () => (session.user ? show(await post("logout", {})) : logIn()));
