// Sends files to the server: small ones several to a request, and large ones piece by piece.

const PIECE_BYTES = 4 * 2 ** 20;
const FILES_A_REQUEST = 20;

/** The server has said no for good. */
export class Refusal extends Error {}

/** A quick sum, to notice a file that has changed though its size and time have not. */
function sumOf(buffer) {
  let sum = 0;
  for (const word of new Int32Array(buffer, 0, buffer.byteLength >> 2)) {
    sum = Math.imul(sum ^ word, 0x9e3779b1);
    sum ^= sum >>> 15;
  }
  return sum;
}

async function read(blob, name) {
  try {
    return await blob.arrayBuffer();
  } catch {
    throw new Refusal(`${name}: It could not be read from this device, or changed meanwhile.`);
  }
}

/** Takes from the front of a queue of {name, file} what the next request carries. */
export function takeNext(queue) {
  let count = 1;
  let bytes = queue[0].file.size;
  while (count < Math.min(queue.length, FILES_A_REQUEST)) {
    if ((bytes += queue[count].file.size) > PIECE_BYTES) break;
    count++;
  }
  return queue.splice(0, count);
}

/** Gives {refusal, replaced} for each. `post(page, fields, before)` asks until it has an answer. */
export async function send(items, post, target) {
  const refused = (error) => {
    if (error instanceof Refusal) return { refusal: error.message };
    throw error;
  };
  if (items[0].file.size > PIECE_BYTES) {
    return [await sendLarge(items[0], post, target).catch(refused)];
  }
  const parts = await Promise.all(items.map(({ name, file }) =>
    read(file, name).then((bytes) => ["file", new File([bytes], encodeURIComponent(name))], refused)));
  const readable = parts.filter(Array.isArray);
  const { files } = readable.length ? await post("upload", readable, 0) : {};
  return parts.map((part) => (Array.isArray(part) ? files.shift() : part));
}

/** The browser remembers what it has sent, so choosing the file again goes on from there. */
async function sendLarge({ name, file }, post, target) {
  const key = `upload ${target} ${name}`;
  const pieceAt = (offset) => read(file.slice(offset, offset + PIECE_BYTES), name);
  const begun = JSON.parse(localStorage.getItem(key)) ?? { sums: [] };
  const giveUp = async () => {
    if (begun.upload) await post("upload-cancel", [["upload", begun.upload]]);
    localStorage.removeItem(key);
    Object.assign(begun, { upload: "", sums: [] });
  };
  const ask = async (offset, ...more) => {
    const fields = { name: encodeURIComponent(name), size: file.size, upload: begun.upload ?? "", offset };
    const answer = await post("upload-piece", [...Object.entries(fields), ...more], offset);
    if (answer.refusal) throw new Refusal(answer.refusal);
    begun.upload = answer.upload;
    return answer;
  };
  try {
    if (begun.size !== file.size) await giveUp();
    for (const [number, sum] of begun.sums.entries()) {
      if (sum === sumOf(await pieceAt(number * PIECE_BYTES))) continue;
      await giveUp();
      break;
    }
    let answer = await ask(0);
    while (answer.received < file.size) {
      const piece = await pieceAt(answer.received);
      begun.sums[answer.received / PIECE_BYTES] = sumOf(piece);
      localStorage.setItem(key, JSON.stringify({ ...begun, size: file.size }));
      answer = await ask(answer.received, ["piece", new Blob([piece])]);
    }
    localStorage.removeItem(key);
    return answer;
  } catch (error) {
    await giveUp();
    throw error;
  }
}
