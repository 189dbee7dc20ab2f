// The console's words in English and Russian, and how each language writes numbers and times.

/** @type {Record<string, [english: string, russian: string]>} */
const TEXTS = {
  pages: ["Pages", "Разделы"],
  theme: ["Light or dark theme", "Светлая или тёмная тема"],
  read_only: ["read only", "только чтение"],
  "link.silent": ["The bridge does not answer.", "Мост не отвечает."],
  "link.stale": ["What you see is not live. Trying again…", "Данные на экране устарели. Восстанавливаем связь…"],

  cancel: ["Cancel", "Отмена"],
  close: ["Close", "Закрыть"],
  copy: ["Copy", "Копировать"],
  "copy.done": ["Copied: {text}", "Скопировано: {text}"],
  csv: ["Download CSV", "Скачать CSV"],
  download: ["Download", "Скачать"],
  loading: ["Loading…", "Загрузка…"],
  incomplete: ["Part of this period could not be read:", "Часть периода прочитать не удалось:"],
  quoted: ["“{text}”", "«{text}»"],
  true: ["true", "да"],
  false: ["false", "нет"],

  login: ["Log in", "Войти"],
  logout: ["Log out", "Выйти"],
  "login.title": ["Log in to the bridge", "Вход в консоль"],
  "login.user": ["User", "Пользователь"],
  "login.password": ["Password", "Пароль"],
  "login.wrong": ["The user or the password is wrong.", "Неверное имя пользователя или пароль."],
  "login.too_many": ["Too many attempts. Wait a little.", "Слишком много попыток. Подождите немного."],
  "login.no_users": [
    "This bridge has no users. Add one to its configuration.",
    "Пользователей нет. Добавьте пользователя в конфигурацию моста.",
  ],

  device: ["Device", "Устройство"],
  devices: ["Devices", "Устройства"],
  "devices.online": ["{online} of {all} online", "На связи: {online} из {all}"],
  "devices.none": ["The configuration has no devices.", "В конфигурации нет устройств."],
  "devices.disabled": ["{disabled} disabled", "отключено: {disabled}"],
  "device.disabled": ["Disabled by “enabled = false”.", "Отключено ключом «enabled = false»."],
  "device.last_read": ["Last good read", "Последние данные"],
  "device.never": ["none yet", "ещё не было"],
  "device.last_failure": ["Last error", "Последняя ошибка"],
  "device.clock_offset": ["Clock offset", "Расхождение часов"],
  "device.traffic": ["Traffic", "Трафик"],
  "device.bytes": ["{in} in, {out} out", "приём {in}, передача {out}"],
  "device.backlog": ["Left to recover", "Осталось дочитать"],
  last_error: ["Last error, {time}:", "Последняя ошибка, {time}:"],
  outputs: ["Outputs", "Выходы"],
  "output.web": ["Web", "Веб"],
  "output.opcua": ["OPC UA", "OPC UA"],
  "output.mqtt": ["MQTT", "MQTT"],
  "output.sparkplug": ["Sparkplug B", "Sparkplug B"],
  "output.since": ["Since", "Состояние с"],
  "output.clients": ["Connections", "Подключения"],
  "output.down": ["{name} has been offline since {time}.", "{name}: нет связи с {time}."],
  "status.starting": ["Starting", "Запуск"],
  "status.online": ["Online", "На связи"],
  "status.offline": ["Offline", "Нет связи"],
  "journal.degraded": ["The journal needs attention.", "Журнал требует внимания."],
  "journal.days": ["Days of history in the journal: {days}", "Глубина истории в журнале, суток: {days}"],
  "journal.days_when_full": [
    "Days of history in the journal: {days}, with room for about {full}",
    "Глубина истории в журнале, суток: {days}; места хватит примерно на {full}",
  ],
  "dropped.values": ["Values dropped", "Удалено значений"],
  "dropped.events": ["Events dropped", "Удалено событий"],
  "dropped.unconfirmed_values": ["Undelivered values dropped", "Удалено недоставленных значений"],
  "dropped.unconfirmed_events": ["Undelivered events dropped", "Удалено недоставленных событий"],

  point: ["Point", "Точка"],
  points: ["Points", "Точки"],
  "points.count": ["Points: {count}", "Точек: {count}"],
  "points.search": ["Search by name or label", "Поиск по имени или описанию"],
  "points.all_devices": ["All devices", "Все устройства"],
  "points.none": ["No point matches.", "Подходящих точек нет."],
  "point.about": ["About", "Сведения"],
  value: ["Value", "Значение"],
  time: ["Time", "Время"],
  topic: ["MQTT topic", "Топик MQTT"],
  writable: ["writable", "запись"],
  type: ["Type", "Тип"],
  "type.number": ["Number", "Число"],
  "type.integer": ["Integer", "Целое число"],
  "type.boolean": ["Boolean", "Логический"],
  "type.text": ["Text", "Текст"],
  quality: ["Quality", "Качество"],
  "quality.good": ["Good", "Достоверно"],
  "quality.uncertain": ["Uncertain", "Сомнительно"],
  "quality.bad": ["Bad", "Недостоверно"],
  "quality.manual": ["Manual", "Ручной ввод"],
  "quality.doubtful": ["Doubtful", "Сомнительно"],
  "quality.substituted": ["Substituted", "Замещено"],
  "quality.blocked": ["Blocked", "Блокировано"],
  "quality.no_value": ["No value", "Нет значения"],
  "quality.device_failure": ["Device failure", "Отказ прибора"],
  "quality.undefined": ["Undefined", "Не определено"],
  "quality.waiting": ["Waiting", "Ожидание"],
  "quality.offline": ["Offline", "Нет связи"],

  history: ["History", "История"],
  "history.none": ["No values in this period.", "За этот период значений нет."],
  "history.cut": [
    "Only the first {count} values are drawn. Choose a shorter period, or download the CSV.",
    "Показано только начало периода (значений: {count}). Сократите период или скачайте CSV.",
  ],
  plot: ["Plot of the history. The arrow keys read it out.", "График истории. Стрелки перемещают курсор."],
  "plot.gap": ["No value", "Нет значения"],
  "plot.uncertain": ["Uncertain", "Сомнительно"],
  span: ["Period", "Период"],
  "span.latest": ["Latest", "Последние"],
  "span.10m": ["10 minutes", "10 минут"],
  "span.1h": ["1 hour", "1 час"],
  "span.6h": ["6 hours", "6 часов"],
  "span.1d": ["24 hours", "24 часа"],
  "span.7d": ["7 days", "7 дней"],
  "span.30d": ["30 days", "30 дней"],
  "span.custom": ["From … to …", "С … по …"],
  "span.from": ["From", "Начало"],
  "span.to": ["To", "Конец"],
  "span.backwards": ["Give a start, and an end after it.", "Укажите начало и более поздний конец периода."],

  events: ["Events", "События"],
  "events.no_device": ["No such device has events.", "Нет такого устройства с событиями."],
  "events.none": ["No events in this period.", "За этот период событий нет."],
  "events.cut": [
    "Only the oldest {count} events are listed. Choose a shorter period, or download the CSV.",
    "Показано только начало периода (событий: {count}). Сократите период или скачайте CSV.",
  ],
  "event.test": ["Test", "Тест"],
  "event.card": ["Card", "Карта"],
  "event.log": ["Memory", "Память"],
  "event.journal": ["Journal", "Журнал"],
  "event.archive_gap": ["Archive gap", "Пропуск в архиве"],
  message: ["Message", "Сообщение"],
  severity: ["Severity", "Важность"],
  "severity.routine": ["Routine", "Обычное"],
  "severity.warning": ["Warning", "Внимание"],
  "severity.alarm": ["Alarm", "Тревога"],
  late: ["late", "с опозданием"],
  "late.means": ["Delivered after an outage", "Получено после перерыва связи"],

  command: ["Command", "Команда"],
  commands: ["Commands", "Команды"],
  "commands.no_device": [
    "No such device has methods. To write a point, open it under Points.",
    "Нет такого устройства с методами. Чтобы записать значение, откройте его в разделе «Точки».",
  ],
  "command.method": ["Method", "Метод"],
  "command.new_value": ["New value", "Новое значение"],
  "command.write": ["Write…", "Записать…"],
  "command.call": ["Call…", "Вызвать…"],
  "command.confirm": ["Send this command?", "Отправить команду?"],
  "command.send": ["Send", "Отправить"],
  "command.waiting": ["Waiting for the device…", "Ожидаем ответ устройства…"],
  "command.done": ["The device confirmed the command.", "Устройство подтвердило команду."],
  "command.read_only": ["Commands need write access.", "Для команд нужно право записи."],
  "command.not_allowed": ["Not in the device’s “writable” list.", "Нет в списке «writable» этого устройства."],
  "limit.min": ["from {limit}", "от {limit}"],
  "limit.max": ["up to {limit}", "до {limit}"],
  "limit.length": ["up to {limit} characters", "символов: до {limit}"],
  "error.denied": ["Not allowed.", "Команда запрещена."],
  "error.unknown": ["There is no such point or method.", "Нет такой точки или метода."],
  "error.invalid": ["The value is not valid.", "Недопустимое значение."],
  "error.offline": ["The device is offline. Nothing was sent.", "Нет связи с устройством. Команда не отправлена."],
  "error.away": ["The bridge does not answer. Nothing was sent.", "Мост не отвечает. Команда не отправлена."],
  "error.busy": ["The device is busy.", "Устройство занято."],
  "error.rejected": ["The device refused.", "Устройство отклонило команду."],
  "error.unconfirmed": [
    "No answer: the command may have been carried out. Check the device before you send it again.",
    "Ответа нет: команда могла выполниться. Проверьте устройство, прежде чем повторять её.",
  ],

  breath: ["Breath test", "Алкотест"],
  "breath.start": ["Start a test…", "Начать тест…"],
  "breath.stop": ["Stop…", "Остановить…"],
  "breath.unknown": ["The analyser’s state is unknown", "Состояние анализатора неизвестно"],
  "breath.not_ready": ["The analyser is not ready", "Анализатор не готов"],
  "breath.ready": ["Ready", "Готов"],
  "breath.ready.says": ["Ready for a test", "Готов к тесту"],
  "breath.waiting": ["Waiting", "Ожидание"],
  "breath.waiting.says": ["Blow into the mouthpiece", "Дуйте в мундштук"],
  "breath.again": ["The breath broke off. Blow again", "Выдох прерван. Дуйте ещё раз"],
  "breath.blowing": ["Blowing", "Выдох"],
  "breath.blowing.says": ["Keep blowing", "Продолжайте выдох"],
  "breath.analysing": ["Analysis", "Анализ"],
  "breath.analysing.says": ["Analysing the sample", "Идёт анализ пробы"],
  "breath.result": ["Result", "Результат"],
  "breath.result.says": ["The test has ended", "Тест завершён"],
  "outcome.pass": ["Passed: within the limit", "Тест пройден: порог не превышен"],
  "outcome.fail": ["Failed: above the limit", "Тест не пройден: порог превышен"],
  "outcome.no_breath": ["No result: nobody blew", "Результата нет: выдоха не было"],
  "outcome.interrupted": ["No result: the test was interrupted", "Результата нет: тест прерван"],

  trace: ["Trace", "Обмен"],
  "trace.no_device": ["There is no such device.", "Такого устройства нет."],
  "trace.needs_write": ["The trace needs write access.", "Для просмотра обмена нужно право записи."],
  "trace.about": [
    "Requests and replies for 10 minutes, with secrets masked. “fieldbridge decode” reads the download.",
    "Запросы и ответы за 10 минут; секреты скрыты. Скачанный файл читает «fieldbridge decode».",
  ],
  "trace.on": ["Recording", "Идёт запись"],
  "trace.off": ["Not recording", "Запись выключена"],
  "trace.start": ["Record", "Записывать"],
  "trace.prolong": ["Prolong", "Продлить"],
  "trace.clear": ["Stop and clear", "Остановить и стереть"],
  "trace.none": ["Nothing is recorded.", "Записей нет."],
  "trace.more": [
    "The newest {listed} of {count}. The download has them all.",
    "Последние {listed} из {count}. В файле есть все.",
  ],
  "trace.request": ["Request", "Запрос"],
  "trace.reply": ["Reply", "Ответ"],
  "trace.cut": ["Only the start is shown.", "Показано только начало."],
};

const preferences = new Map();

/** Reads a choice of the user's, or with `value` stores it. Where storage is forbidden, it lasts until a reload. */
export function preference(name, value) {
  if (value) preferences.set(name, value);
  try {
    if (value) localStorage.setItem(name, value);
    return preferences.get(name) ?? localStorage.getItem(name);
  } catch {
    return preferences.get(name) ?? null;
  }
}

let isRussian = (preference("language") ?? navigator.language).startsWith("ru");

export const language = () => (isRussian ? "ru" : "en");

export function setLanguage(code) {
  isRussian = preference("language", code) === "ru";
}

/** The text of `key`, with each `{name}` filled in. */
export const t = (key, values = {}) => TEXTS[key][Number(isRussian)].replace(/\{(\w+)\}/g, (_, name) => values[name]);

/** One of the bridge's words of a `kind`, translated if it is known. */
export const word = (kind, name) => (`${kind}.${name}` in TEXTS ? t(`${kind}.${name}`) : `${name}`);

export const formatCount = (count) => count.toLocaleString(language());

const withUnit = (count, unit) =>
  count.toLocaleString(language(), { style: "unit", unit, maximumFractionDigits: 1 }).replace(/\s/g, "\u00A0");

export function formatBytes(bytes) {
  const power = bytes < 1e6 ? 1 : bytes < 1e9 ? 2 : 3;
  return withUnit(bytes / 1000 ** power, ["kilobyte", "megabyte", "gigabyte"][power - 1]);
}

const SECONDS = { day: 86_400, hour: 3600, minute: 60 };

/** The length of a span of seconds, in the largest unit that it fills. */
export function formatSpan(seconds) {
  const length = Math.abs(seconds);
  const unit = Object.keys(SECONDS).find((unit) => length >= SECONDS[unit]);
  return unit ? withUnit(length / SECONDS[unit], unit) : withUnit(length, "second");
}

/** A value with all its digits. */
export function formatValue(value) {
  if (value === null || value === undefined) return "—";
  if (Array.isArray(value)) return value.map(formatValue).join("; ");
  if (typeof value === "boolean") return t(`${value}`);
  if (typeof value === "number" && isRussian) return `${value}`.replace(".", ",");
  return typeof value === "object" ? JSON.stringify(value) : `${value}`;
}

const padded = (number, digits = 2) => `${number}`.padStart(digits, "0");
const clock = (date) => [date.getHours(), date.getMinutes(), date.getSeconds()].map((part) => padded(part)).join(":");

function day(date) {
  const parts = [date.getFullYear(), padded(date.getMonth() + 1), padded(date.getDate())];
  return isRussian ? parts.reverse().join(".") : parts.join("-");
}

/** A date and time in the browser's zone. */
export function formatTime(time, { milliseconds = false } = {}) {
  const date = new Date(time);
  return `${day(date)} ${clock(date)}${milliseconds ? `.${padded(date.getMilliseconds(), 3)}` : ""}`;
}

/** A time, with its date unless that is today. */
export const formatRecent = (time) => formatTime(time).replace(`${day(new Date())} `, "");

/** A mark on a time axis: the date at midnight, and else the hour and minute. */
export function formatTick(time) {
  const date = new Date(time);
  const shown = clock(date).slice(0, 5);
  return shown === "00:00" ? date.toLocaleDateString(language(), { day: "numeric", month: "short" }) : shown;
}
