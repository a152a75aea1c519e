// The browser draws each film's thumbnail when its row comes into view, one at a time.

const PATIENCE = 10_000;

function draw(canvas) {
  const film = Object.assign(document.createElement("video"), { muted: true, preload: "metadata" });
  return new Promise((done) => {
    setTimeout(done, PATIENCE);
    film.onerror = done;
    film.onloadedmetadata = () => (film.currentTime = Math.min(1, film.duration / 2));
    const hasFrame = new Promise((go) => film.requestVideoFrameCallback(go));
    film.onseeked = async () => {
      await hasFrame; // A seek can end before there is a picture to draw.
      const side = Math.min(film.videoWidth, film.videoHeight);
      const [left, top] = [(film.videoWidth - side) / 2, (film.videoHeight - side) / 2];
      canvas.getContext("2d").drawImage(film, left, top, side, side, 0, 0, canvas.width, canvas.height);
      done();
    };
    film.src = canvas.dataset.film;
  }).then(() => {
    film.removeAttribute("src");
    film.load(); // It ends the download.
  });
}

let queue = Promise.resolve();
const watcher = new IntersectionObserver((seen) => {
  for (const { target } of seen.filter((each) => each.isIntersecting)) {
    watcher.unobserve(target);
    queue = queue.then(() => draw(target));
  }
});
for (const canvas of document.querySelectorAll("[data-film]")) watcher.observe(canvas);
