"""Opening a report in Firefox. TORCHBNP_TEST_BROWSER names a folder that holds `firefox` and `geckodriver`."""

import os
from contextlib import contextmanager
from pathlib import Path

from selenium import webdriver

FOLDER = os.environ.get("TORCHBNP_TEST_BROWSER")

MEASURE = """
const page = document.documentElement;
return {
  overflow: page.scrollWidth - page.clientWidth,
  images: [...document.images].map(image => image.complete ? image.naturalWidth : 0),
  broken_links: [...document.querySelectorAll('a[href^="#"]')].map(a => a.hash)
    .filter(hash => !document.getElementById(decodeURIComponent(hash.slice(1)))),
  text: document.body.innerText,
};
"""


@contextmanager
def firefox():
    options = webdriver.FirefoxOptions()
    options.add_argument("-headless")
    inner = Path(FOLDER, "FirefoxApp", "firefox")  # conda-forge's `firefox` is a script that the driver refuses
    options.binary_location = str(inner if inner.exists() else Path(FOLDER, "firefox"))
    libraries = {"LD_LIBRARY_PATH": str(Path(FOLDER).parent / "lib")}  # where it puts GTK
    service = webdriver.FirefoxService(str(Path(FOLDER, "geckodriver")), env=os.environ | libraries)
    with webdriver.Firefox(options, service) as browser:
        yield browser


def measured(browser, report, width):
    """In a frame, since a window cannot be as narrow as a phone."""
    frame = report.with_name("frame.html")
    frame.write_text(f'<body style="margin:0"><iframe src="{report.name}" width="{width}" height="1800"></iframe>')
    browser.get(frame.as_uri())
    browser.switch_to.frame(0)
    return browser.execute_script(MEASURE)
