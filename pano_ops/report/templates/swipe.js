document.addEventListener("input", ({ target }) => {
  target.closest(".swipe").style.setProperty("--at", `${target.value}%`);
});
