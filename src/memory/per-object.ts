/** Does `work` once for each object, and keeps the result for as long as that object lives. */
export function perObject<Key extends object, Result extends object>(work: (key: Key) => Result): (key: Key) => Result {
  const results = new WeakMap<Key, Result>();
  return (key) => {
    let result = results.get(key);
    if (result === undefined) {
      result = work(key);
      results.set(key, result);
    }
    return result;
  };
}
