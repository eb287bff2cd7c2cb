import { detach } from './detach.js';

const MAX_ANSWERS = 1024;
const MAX_KEY_LENGTH = 64;

/** Keeps recent answers for what requests keep asking, such as header names and addresses. When full, it starts afresh. */
export function memoize<Answer>(work: (key: string) => Answer): (key: string) => Answer {
  const answers = new Map<string, Answer>();
  return (key) => {
    if (key.length > MAX_KEY_LENGTH) return work(key);
    let answer = answers.get(key);
    if (answer === undefined) {
      // A key that was cut from a head would keep all of that head alive.
      const own = detach(key);
      answer = work(own);
      if (answers.size >= MAX_ANSWERS) answers.clear();
      answers.set(own, answer);
    }
    return answer;
  };
}
